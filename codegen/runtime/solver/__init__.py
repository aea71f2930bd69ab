"""The time loop, its grid and failure monitor, and stiff and adaptive steps."""
