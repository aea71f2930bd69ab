"""What compiles and runs kernels in C: the system's compiler, or an NVIDIA GPU."""
