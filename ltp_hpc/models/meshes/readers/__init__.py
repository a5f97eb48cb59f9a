"""The mesh formats. Each gives a `Listing` of what its file holds, and `building.py` makes a mesh of that."""
