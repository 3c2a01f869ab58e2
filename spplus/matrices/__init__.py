"""Matrices that are never held whole, and work on them in blocks of rows."""
