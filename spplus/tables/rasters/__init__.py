"""The reader and the writers of grids, which come from files or from xarray."""
