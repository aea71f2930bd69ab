"""State, drift and diffusion of a model in which nothing commutes or has a closed form."""

import sympy as sp

x, y, z = sp.symbols("x y z", real=True)
TANGLED = (
    [x, y, z],
    [sp.sin(y) - x, -y * sp.tanh(z), sp.cos(x * y)],
    [
        [sp.cos(x + y), sp.sin(z) / 2, 0],
        [sp.sin(x), sp.cos(y), sp.tanh(x)],
        [0, sp.sin(z), sp.cos(y * z)],
    ],
)
START = [0.3, -0.2, 0.5]
