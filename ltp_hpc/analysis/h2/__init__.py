"""H2 norms and distances of small systems, and orthogonal expansions of a kernel."""
