"""Mesh refinement: the rates and features that the steps must resolve."""
