"""The back end that writes kernels as C, in a form that CUDA's compilers also take."""
