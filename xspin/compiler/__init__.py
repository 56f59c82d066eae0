"""What every Numba kernel stands on: compiler settings, SIMD and random numbers."""
