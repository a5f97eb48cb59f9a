"""Reading meshes, and cases on them by finite elements."""
