"""Structures, by projections of M, D and K on one real basis."""
