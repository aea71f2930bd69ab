"""Random problems of filtering, whose log-likelihoods and states are found without nvsde."""
