"""Models whose arrays keep their indices: families of equations, sums and matrix products."""
