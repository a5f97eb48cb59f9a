"""Norms, bounds, spectra, Floquet forms, frequency and time responses."""
