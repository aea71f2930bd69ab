"""The targets beside Numba: kernels as C or CUDA, what runs them, and the files for users."""
