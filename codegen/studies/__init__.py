"""Convergence studies and plots of paths."""
