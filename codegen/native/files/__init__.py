"""The C and CUDA files that `generate` writes."""
