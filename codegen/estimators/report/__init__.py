"""Showing an estimate, and the progress towards it."""
