"""Each method's cost against the tolerance: the fitted power, and a plot."""

from functools import partial
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

from examples.cases import CASES

from . import timing


def cost_against_tolerance(quick: bool, folder: Path | None) -> None:
    """Print the powers, and save the plot as cost.png if a folder is given."""
    methods = ["mlmc-gs", "mlmc-nv", "mlmc-gs-nv", "mc", "qmc", "Euler"]
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.4), layout="constrained")
    rows = []
    for ax, name in zip(axes, ("Clark–Cameron", "Heston"), strict=True):
        case = CASES[name]
        wanted = case.tol * 2.0 ** np.arange(2, -1 if quick else -4, -1)
        for method in methods:
            how = {"method": "mc", "scheme": "euler"} if method == "Euler" else {"method": method}
            case.estimate(tol=wanted[0], seed=0, **how)
            run, seeds = partial(case.estimate, threads=1, **how), (1, 2)
            runs = [[timing.timed(partial(run, tol=tol, seed=s)) for s in seeds] for tol in wanted]
            runs = [row for row in runs if all(found.converged for _, found in row)]  # in budget
            tols = np.array([row[0][1].tol for row in runs])
            costs = np.array([np.mean([found.cost for _, found in row]) for row in runs])
            slope = -np.polyfit(np.log(tols[-4:]), np.log(costs[-4:]), 1)[0]
            seconds = np.mean([elapsed for elapsed, _ in runs[-1]])
            rows.append(
                [
                    name,
                    method,
                    f"{slope:.2f}",
                    f"{tols[-1]:.2g}",
                    f"{costs[-1]:.2g}",
                    f"{seconds:.3g}",
                ]
            )
            ax.loglog(tols, costs * tols**2, "o-", label=method)
        ax.set(title=name, xlabel="tolerance ε", ylabel="ε² × path-steps")
        ax.tick_params(which="minor", labelbottom=False)
    axes[1].legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    timing.print_table(
        ["case", "method", "cost ~ ε^−p", "smallest ε", "path-steps", "seconds"], rows
    )
    timing.save_figure(figure, folder, "cost.png", dpi=160)
