"""Model files, cases, reports, checkpoints and plots."""
