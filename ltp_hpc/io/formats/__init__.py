"""The file formats. Each lists the variables of a file, and reads one when it is asked for."""
