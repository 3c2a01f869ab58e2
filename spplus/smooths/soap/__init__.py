"""Soap films: the basis, its boundary, and its answers to the rest of the package."""
