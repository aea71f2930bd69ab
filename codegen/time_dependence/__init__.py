"""Coefficients that are piecewise in time, or infinite at one time."""
