"""H2 model reduction of large linear time-periodic systems."""
