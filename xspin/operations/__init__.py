"""What each verb does to one tile, in NumPy and Numba."""
