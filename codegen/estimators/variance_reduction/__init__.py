"""Fitting each technique of variance reduction, and trying whether it pays."""
