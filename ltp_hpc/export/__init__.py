"""A small model as code for other simulators: its exact discrete-time form, C, and an FMU."""
