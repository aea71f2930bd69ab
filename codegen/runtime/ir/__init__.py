"""The language of kernels: numbers across paths, loops, branches and memory."""
