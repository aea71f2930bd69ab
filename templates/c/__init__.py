"""The templates of files and kernels in C and CUDA."""
