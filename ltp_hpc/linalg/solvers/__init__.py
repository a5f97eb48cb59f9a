"""Shifted and harmonic solves, direct and iterative, behind one pencil."""
