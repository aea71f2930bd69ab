"""Models and data: likelihoods, filters and fits."""
