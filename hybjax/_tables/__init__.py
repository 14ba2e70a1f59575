"""Results on the host: as labelled NumPy arrays, and as tables of pandas and xarray."""
