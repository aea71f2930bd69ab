"""The plan of a run, the samples drawn under it, and what may be proposed for the next."""
