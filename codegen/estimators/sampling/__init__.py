"""Drawing paths with the kernel, here or on workers, and keeping their statistics."""
