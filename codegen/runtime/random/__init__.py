"""Counter-based and quasi-random numbers, and the laws that are drawn from them."""
