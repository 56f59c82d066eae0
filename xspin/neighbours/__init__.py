"""What other slices and the covariates say about a slice, which is its *prior*.

This package holds everything behind ``along`` and ``covariates``.
"""
