"""From a model to a verdict on its stability, and to a small system at a known distance from it."""
