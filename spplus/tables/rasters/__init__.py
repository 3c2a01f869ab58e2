"""Grids, from files or opened by xarray: their one reader, and their writers."""
