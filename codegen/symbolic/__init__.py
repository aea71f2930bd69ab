"""Derivatives, signs, series, proofs and enclosures of expressions. Nothing here knows of SDEs."""
