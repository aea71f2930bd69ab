"""Quantiles and shortfalls, from the means of functions of a payoff at some thresholds."""
