"""What kernels need of a processor, and the one that there is: the CPU, through LLVM."""
