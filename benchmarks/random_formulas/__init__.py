"""Seeded random models with arrays, to test the compiler and `analyze` on any way of indexing."""
