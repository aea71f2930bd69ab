"""Figures and the progress bar, which estimates and studies share."""
