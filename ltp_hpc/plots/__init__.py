"""Figures, drawn on one rank and with no display."""
