"""The derivatives of an estimate: their bumps, their errors and their values."""
