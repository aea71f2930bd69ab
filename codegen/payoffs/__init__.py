"""Functions of the path, as more carried numbers in a step's program."""
