"""Expectations to a tolerance, on generated modules."""
