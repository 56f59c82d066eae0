"""External fields: what other slices and the covariates say about a slice.

This is the NumPy and Numba side of ``along`` and ``covariates``. The passes that call
it are in :mod:`xspin.tiling.external`.
"""
