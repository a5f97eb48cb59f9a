"""Splitting off the modes that do not decay."""
