"""Ways to reach a tolerance sooner. Each is fitted on pilot paths, and kept only if it gains."""
