"""Source that is pasted into generated modules: it imports only NumPy and Numba."""
