"""Floquet theory: the transform of a small periodic A, and the exponents of a large one from its period map."""

from ltp_hpc.analysis.floquet.transform import FloquetForm, floquet_exponents, floquet_transform, monodromy

__all__ = ["FloquetForm", "floquet_exponents", "floquet_transform", "monodromy"]
