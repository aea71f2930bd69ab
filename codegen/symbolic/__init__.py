"""Signs, series, proofs and enclosures of expressions. Nothing here knows what an SDE is."""
