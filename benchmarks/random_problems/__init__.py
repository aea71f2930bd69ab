"""Seeded random problems with known answers, to test what `converged=True` promises."""
