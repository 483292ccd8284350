"""The back end on Numba. Kernels release the GIL, and are cached on disk."""
