"""Periodic matrices and the systems made of them."""
