"""Checks that an estimate's standard error and bias can be believed."""
