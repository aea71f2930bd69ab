"""The step of a model with arrays: loops around straight-line programs, and their calls."""
