"""What was asked, what the compiler made of it, and what its formulas say."""
