"""The method `optimal`, which minimises the true periodic error."""
