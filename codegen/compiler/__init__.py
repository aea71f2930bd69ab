"""The driver from a model to source, and `compile` and `generate`."""
