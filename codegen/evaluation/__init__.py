"""A model's formulas at given numbers: their values, their branches and their ranges."""
