"""A whole step, with its laws, checks and orders, as a program on carried numbers."""
