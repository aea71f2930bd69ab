"""Ready-made modules. Importing one needs NumPy and Numba, not SymPy."""
