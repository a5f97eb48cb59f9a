"""Distributed linear algebra: tall blocks, shifted solves, eigenvalues and ADI."""
