"""Each scheme's time for a step and its errors, on models of different structure."""

import numpy as np
import nvsde
import sympy as sp
from nvsde import SDE, models

from examples.theory.experiments import swirl

from . import timing

STEPS = 16


def ring(n: int) -> SDE:
    """Every driver's field depends on a neighbour, so no two adjacent ones commute."""
    x = sp.symbols(f"x:{n}", real=True)
    noise = sp.diag(*(1 / sp.sqrt(2 + x[i] ** 2 + x[i - 1] ** 2) for i in range(n)))
    return SDE(x, [-y for y in x], noise, x0=[1] * n)


MODELS = {
    "Heston (d = 2, closed flows)": models.heston,
    "Duffing–van der Pol (d = 1)": models.duffing_van_der_pol,
    "cos y dW, sin x dZ (d = 2)": swirl,
    "ring (d = 8, numeric flows)": ring(8),
}


def weak_error(sde: SDE, scheme: str, paths: int) -> str:
    """Of tanh of the first variable over its start, against a grid 16 times finer."""
    first = sde.state[0]
    study = nvsde.weak_convergence(
        sde, sp.tanh(first / sde.x0[first]), 1, steps=[8, STEPS], paths=paths, scheme=scheme, seed=1
    )
    error, stderr = study.errors[-1], study.stderrs[-1]
    return f"{abs(error):.1e}" if abs(error) > 2 * stderr else f"below {3 * stderr:.0e}"


def main() -> None:
    quick = timing.command_line(__doc__).parse_args().quick
    timing.print_machine(quick)
    paths, rows = 2**11 if quick else 2**16, []
    for name, sde in MODELS.items():
        commutes = nvsde.analyze(sde).commutativity.holds
        schemes = ["euler", "gs", "nv", "nn"] + ["strang32"] * bool(commutes)
        modules = {scheme: nvsde.compile(sde, scheme=scheme) for scheme in schemes}
        runs = {s: timing.seeded(m.simulate, 1, 256, 4096, threads=1) for s, m in modules.items()}
        times = timing.race(runs, 5)
        for scheme in schemes:
            try:
                strong = nvsde.strong_convergence(
                    sde, 1, steps=[STEPS, 64], paths=2000, scheme=scheme, seed=1
                )
                errors = [
                    *(f"{e:.1e}" for e in np.abs(strong.errors)),
                    weak_error(sde, scheme, paths),
                ]
            except modules[scheme].DomainError:
                errors = ["DomainError"] * 3
            rows.append([name, scheme, f"{times[scheme].mean / 256 / 4096 * 1e9:.1f}", *errors])
    header = ["model", "scheme", "ns a path-step", "strong error, 16 steps", "64 steps"]
    timing.print_table([*header, "weak error, 16 steps"], rows)


if __name__ == "__main__":
    main()
