"""The reduction methods, one to a file."""
