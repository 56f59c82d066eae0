"""NumPy and Numba only: the models, and what they share."""
