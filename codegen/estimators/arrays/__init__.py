"""Expectations of a model with arrays, by multilevel Monte Carlo."""
