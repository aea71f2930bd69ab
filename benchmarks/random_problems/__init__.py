"""Seeded random problems with known answers, to test what `expectation` and `simulate` promise."""
