"""What callers pass, checked and turned into plain arrays. It needs only NumPy."""
