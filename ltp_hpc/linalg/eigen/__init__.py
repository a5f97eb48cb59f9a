"""Eigenvalues of a sparse pencil, and the probe that rules out unstable ones."""
