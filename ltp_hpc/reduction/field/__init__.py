"""A model of the whole state: a Galerkin projection on the dominant directions of its impulse responses."""
