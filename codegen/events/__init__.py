"""Events in a program: their new values, rates and conditions, and where a step meets them."""
