"""Models whose brackets are known by hand to span the state space, or not to."""

import sympy as sp
from hypothesis import strategies as st
from nvsde import SDE

x, y, z, a, t, u = sp.symbols("x y z a t u", real=True)
SPANS = {
    "a chain": (SDE([x, y, z], [y, z, 0], [[0], [0], [1]]), True),
    "noise that vanishes on a line that the drift crosses": (SDE(x, 1, x), True),
    "a square that needs a second bracket at 0": (SDE([x, y], [y**2, 0], [[0], [1]]), True),
    "a turning heading": (SDE([x, y, z], [sp.cos(z), sp.sin(z), 0], [[0], [0], [1]]), True),
    "a direction that turns with time": (SDE([x, y], [0, 0], [[1], [t]], time=t), True),
    "uncoupled": (SDE([x, y], [-x, -y], [[1], [0]]), False),
    "one noise for twins": (SDE([x, y], [-x, -y], [[1], [1]]), False),
    "a drift that only acts as a clock": (SDE([x, y], [0, 1], [[1], [1]]), False),
    "fully correlated twins": (SDE([x, y], [0, 0], sp.eye(2), correlation=sp.ones(2)), False),
    "growth on the whole line": (SDE(x, x, x), False),
    "a coupling that may be 0": (SDE([x, y], [a * y, 0], [[0], [1]]), None),
    "noise that is flat on half of the line": (SDE(x, 1, sp.Max(x, 0) ** 2), None),
}
DECIDED = st.sampled_from(
    [(sde, holds) for sde, holds in SPANS.values() if holds is not None and y in sde.state]
)
SHEARS = st.sampled_from([sp.sin(y), y**2, sp.exp(y), 3 * y])


def sheared(sde, shear):
    """In the coordinate u = x + shear."""
    return sde.transform({u: x + shear}, inverse={x: u - shear})
