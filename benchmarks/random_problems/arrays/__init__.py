"""Random problems on models whose arrays keep their indices. They have numbers of their own."""
