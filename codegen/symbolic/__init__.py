"""Signs, series, proofs and enclosures of expressions."""
