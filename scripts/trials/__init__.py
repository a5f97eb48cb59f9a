"""The parts of `scripts/trial.py`. Only `worker.py` imports the product: the rest is NumPy and SciPy."""
