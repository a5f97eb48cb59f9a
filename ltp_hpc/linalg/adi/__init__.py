"""Low-rank ADI, its shifts, and the all-pass cascades that it yields."""
