"""Random problems with constant delays, whose truths share no numerics with nvsde."""
