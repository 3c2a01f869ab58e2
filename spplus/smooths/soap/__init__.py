"""Soap film smooths: the basis, its boundary, its knots and its traits."""
