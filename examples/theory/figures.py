"""Draw the figures of docs/theory.md and docs/paths.md, and print the fitted orders.

python -m examples.theory.figures [FOLDER]
"""

import math
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import nvsde
from nvsde.models import heston

from . import experiments


def draw_orders(ax, title, results):
    print(f"\n{title}\n| | theory | slope | 95% interval | error at the most steps |")
    for name, result in results.items():
        study, theory = result.study, "exact" if result.theory == math.inf else result.theory
        slope = "none | none"
        if study.slope is not None:  # errors at rounding level would flatten the other lines
            study.plot(ax, label=f"{name} (theory {theory})")
            slope = "{:.2f} | {:.2f} to {:.2f}".format(study.slope, *study.interval)
        last = f"{study.errors[-1]:.2e} ± {study.stderrs[-1]:.1e} at {study.steps[-1]}"
        if result.predicted is not None:
            ax.plot(study.steps, abs(result.predicted), "k:", linewidth=1, zorder=3)
            last += f" (formula {result.predicted[-1]:.2e})"
        print(f"| {name} | {theory} | {slope} | {last} |")
    ax.set_title(title)
    ax.legend(loc="upper center", bbox_to_anchor=(0.5, -0.17), frameon=False)


def orders_figure(panels):
    size = (5 * len(panels), 4)
    figure, axes = plt.subplots(1, len(panels), squeeze=False, figsize=size, layout="constrained")
    for ax, (title, experiment) in zip(axes.flat, panels.items(), strict=True):
        draw_orders(ax, title, experiment())
    return figure


def limit_laws_figure():
    print("\n| | closed form | error_sde | NV at the most steps |")
    figure, axes = plt.subplots(2, 2, sharex=True, figsize=(9, 5), layout="constrained")
    for ax, (name, law) in zip(axes.flat, experiments.limit_laws().items(), strict=True):
        (limit, spread), (variances, stderrs) = law.limit, law.scheme
        ax.errorbar(law.steps, variances, 1.96 * stderrs, fmt="o", ms=4, label="NV")
        band = (limit - 1.96 * spread, limit + 1.96 * spread)
        ax.axhspan(*band, color="C1", alpha=0.35, linewidth=0, label="error_sde")
        ax.axhline(law.theory, color="k", linestyle=":", label="closed form")
        ax.set_xscale("log", base=2)
        ax.xaxis.set_major_formatter("{x:g}")
        ax.set(title=name, ylim=(0.8 * law.theory, 1.2 * law.theory))
        scheme = f"{variances[-1]:.4f} ± {stderrs[-1]:.4f}"
        print(f"| {name} | {law.theory:.4f} | {limit:.4f} ± {spread:.4f} | {scheme} |")
    axes[0, 0].legend(ncols=3)
    figure.supxlabel("steps")
    figure.supylabel("mean square of the normalised error")
    return figure


def main(folder):
    plt.rcParams["font.size"] = 9
    figures = {
        "strong_orders": orders_figure({"Strong error": experiments.strong_orders}),
        "limit_laws": limit_laws_figure(),
        "giles_szpruch": orders_figure(
            {"Distance to Giles–Szpruch": experiments.distance_to_giles_szpruch}
        ),
        "runge_kutta": orders_figure(
            {
                "Added error, dX = −X dt + sin X ∘ dW": experiments.runge_kutta_flows,
                "Added error, dX = ½X ∘ dW": experiments.correction,
            }
        ),
        "weak_orders": orders_figure(
            {
                "Bias of E cos U, Clark–Cameron": experiments.weak_orders,
                "Bias of P(X > 0.3), Ornstein–Uhlenbeck": experiments.indicator,
            }
        ),
        "heston_paths": nvsde.plot_paths(heston, 1.0, seed=1),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, figure in figures.items():
        figure.savefig(folder / f"{name}.png", dpi=160)


if __name__ == "__main__":
    main(Path(sys.argv[1] if len(sys.argv) > 1 else "docs/figures"))
