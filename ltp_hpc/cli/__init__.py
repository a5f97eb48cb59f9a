"""The `ltp-hpc` command: arguments and printing."""
