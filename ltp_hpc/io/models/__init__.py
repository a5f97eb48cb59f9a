"""From the variables of files to a system, and back."""
