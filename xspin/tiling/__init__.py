"""Dask: blocks, halos and reductions, on arrays whose last axes are y and x."""
