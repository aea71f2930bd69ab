"""Noise that can be integrated out of a payoff by hand, and the model that is left to sample."""
