"""What runs in Python around a kernel: reading a call, compiling, caching and threads."""
