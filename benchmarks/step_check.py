"""What the check of `nvsde.simulate` adds to a warm call whose steps are short enough."""

import warnings
from functools import partial
from statistics import mean

import nvsde
import sympy as sp
from nvsde import SDE, models

from .timing import command_line, met, print_machine, print_table, timed

SHARE, SECONDS = 0.15, 0.005  # that the check may add
SEEDS = 5

x, y, z, n, t = sp.symbols("x y z n t", real=True)
WELLS = SDE(x, x - x**3, 0.7, x0=1)
PENDULUM = SDE([x, y], [y, -sp.sin(x) - y / 5], [[0], [0.3]], x0=[0, 0])
LORENZ = SDE([x, y, z], [10 * (y - x), x * (28 - z) - y, x * y - 8 * z / 3], sp.eye(3), x0=[1] * 3)
SPIKE = nvsde.event({x: 0, n: n + 1}, when=x > 1)
NEURON = SDE([x, n], [1.2 - x, 0], [[0.3], [0]], x0=[0, 0], events=[SPIKE])
JUMPS = SDE(x, -x, 0.5, x0=0, events=[nvsde.event({x: x + 1}, rate=2)])
TRAP = SDE(x, -1e5 * (x - sp.sin(t)), 0.3 * 2e5**0.5, x0=5, time=t)

CALLS = {
    "Heston, 10,000 paths, every step kept": (models.heston, 1.0, 64, 10_000, {"save_at": None}),
    "Heston, 100 paths": (models.heston, 1.0, 64, 100, {}),
    "Heston, 200,000 paths": (models.heston, 1.0, 252, 200_000, {}),
    "double well, 10,000 paths": (WELLS, 20.0, 2000, 10_000, {}),
    "double well, one path": (WELLS, 1e5, 10**7, 1, {}),
    "pendulum, 200 paths": (PENDULUM, 2000.0, 100_000, 200, {}),
    "Lorenz, 5,000 paths": (LORENZ, 20.0, 10_000, 5000, {}),
    "neuron, 5,000 paths": (NEURON, 10.0, 1000, 5000, {}),
    "jumps, 20,000 paths": (JUMPS, 5.0, 500, 20_000, {}),
    "stiff trap, 20,000 paths": (TRAP, 1.0, 50, 20_000, {"scheme": "stiff"}),
    "double well, adaptive, 5,000 paths": (WELLS, 5.0, 10, 5000, {"rtol": 1e-4, "atol": 1e-4}),
}


def row(name: str, quick: bool) -> tuple[str, ...]:
    sde, T, steps, paths, options = CALLS[name]
    T, steps = (T / 10, max(steps // 10, 8)) if quick else (T, steps)
    call = partial(nvsde.simulate, sde, T, steps, paths, **{"save_at": [T], "threads": 1} | options)
    call(seed=0)
    times = [
        [timed(partial(call, seed=k, check=c))[0] for c in (False, True)] for k in range(SEEDS)
    ]
    bare, checked = map(mean, zip(*times, strict=True))
    added = f"{1e3 * (checked - bare):.1f} ms, {checked / bare - 1:.0%}"
    return name, f"{1e3 * bare:.1f} ms", added, met(checked <= (1 + SHARE) * bare + SECONDS)


def main() -> None:
    quick = command_line(__doc__).parse_args().quick
    print_machine(quick)
    warnings.simplefilter("error", UserWarning)  # these steps are short enough
    header = ("call, on one thread", "unchecked", "the check adds", "within 15% and 5 ms")
    print_table(header, (row(name, quick) for name in CALLS))


if __name__ == "__main__":
    main()
