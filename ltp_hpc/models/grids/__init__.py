"""Cases on a box, by finite differences."""
