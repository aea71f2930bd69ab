"""The estimators: from samples to a value, its errors, and what the tolerance still needs."""
