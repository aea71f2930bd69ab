"""From a program to source, and from source to an imported module."""
