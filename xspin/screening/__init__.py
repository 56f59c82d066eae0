"""Reject the observations that a cloud mask has missed: the keyword ``screen``.

``screen.py`` applies this to jobs, and ``passes.py`` builds its Dask graph. The method
is in ``edges.py`` and ``outliers.py``, which see NumPy arrays of cells only.
"""
