"""From a step to source, and from source to an imported module."""
