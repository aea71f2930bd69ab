"""Itô's formula, and changes of variables."""
