"""What an estimate that meets its tolerance must still pass to be called converged."""
