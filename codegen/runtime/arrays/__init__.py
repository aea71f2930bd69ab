"""The runtime of models with arrays: loops over entries, and the kernels that call them."""
