"""What every Numba kernel stands on: the decorators, vectors and random numbers.

Kernels import ``jit``, ``simd`` and ``hashing``. The other modules serve those three.
"""
