"""One step of each scheme, as a composition of flows."""
