"""The result of a convergence study, as a table and as a plot."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..model.spelling import for_print
from ..output.figures import literal, subplots

Z_95 = 1.959963984540054

_REMARKS = {
    "fitted": "",
    "alone": "",
    "rounding": "only rounding",
    "noise": "only noise",
    "sign": "before a change of sign",
}


@dataclass(frozen=True, repr=False, eq=False)
class Convergence:
    """Errors against step counts, and the `slope` p of error ≈ C hᵖ with its 95% `interval`.

    `status` says for each count whether its error was "fitted", or left out: it is only
    "rounding", only "noise", comes before a change of "sign", or is "alone" in being none of
    these. With fewer than two to fit, `slope` and `interval` are None.

    >>> import nvsde
    >>> from nvsde.models import black_scholes
    >>> study = nvsde.strong_convergence(black_scholes, 1.0, steps=[1, 2], paths=100, seed=1)
    >>> study.status, study.slope
    (('rounding', 'rounding'), None)
    """

    title: str
    steps: np.ndarray
    errors: np.ndarray
    stderrs: np.ndarray
    status: tuple[str, ...]
    slope: float | None
    interval: tuple[float, float] | None

    def __repr__(self) -> str:
        lines = [self.title, f"{'steps':>7} {'error':>11} {'std. error':>11} {'slope':>6}"]
        for k, count in enumerate(self.steps):
            local = ""
            if k and self.status[k - 1] == self.status[k] == "fitted":
                fall = math.log(self.errors[k - 1] / self.errors[k])
                local = f"{fall / math.log(count / self.steps[k - 1]):.2f}"
            numbers = f"{count:>7} {self.errors[k]:>11.3e} {self.stderrs[k]:>11.1e} {local:>6}"
            lines.append(f"{numbers}  {_REMARKS[self.status[k]]}".rstrip())
        return for_print("\n".join([*lines, self._conclusion()]))

    def _conclusion(self) -> str:
        if self.interval:
            low, high = self.interval
            return f"Slope {self.slope:.3f}, with 95% interval {low:.3f} to {high:.3f}."
        if set(self.status) == {"rounding"}:
            return "No slope: every error is only rounding."
        if "sign" in self.status:
            return "No slope: the error changes sign. Use finer grids."
        remedy = "more paths, or coarser grids" if "noise" in self.status else "coarser grids"
        return f"No slope: fewer than two errors stand out from noise and rounding. Use {remedy}."

    def plot(self, ax: Any = None, *, label: str | None = None) -> Any:
        """Draw the errors with 95% bars, and the fitted line. It returns the Matplotlib axes.

        An error that is only noise or rounding is drawn as a hollow triangle, at its upper bound.
        """
        if ax is None:
            ax = subplots()[1]
            ax.set_title(literal(self.title.partition(":")[0]))
        status, size, bars = np.array(self.status), abs(self.errors), Z_95 * self.stderrs
        seen, used = ~np.isin(status, ["noise", "rounding"]), status == "fitted"
        verdict = "only rounding" if set(self.status) == {"rounding"} else "no slope"
        if self.interval:
            margin = math.ceil(100 * (self.interval[1] - self.interval[0]) / 2) / 100
            verdict = f"slope {self.slope:.2f} ± {margin:.2f}"
        legend = verdict if label is None else f"{literal(label)}: {verdict}"
        (points,) = ax.plot(self.steps[seen], size[seen], "o" if seen.any() else "v", ms=4)
        points.set_label(legend)
        color = points.get_color()
        ax.vlines(self.steps[seen], (size - bars)[seen], (size + bars)[seen], color=color)
        bound = np.where(size + bars > 0, size + bars, np.finfo(float).eps)  # 0 has no logarithm
        ax.plot(self.steps[~seen], bound[~seen], "v", color=color, fillstyle="none")
        if self.slope is not None:
            line = self.steps[used] ** -self.slope
            level = np.exp(np.mean(np.log(size[used] / line)))
            ax.plot(self.steps[used], level * line, color=color, linewidth=1)
        ax.set_xscale("log", base=2)
        ax.xaxis.set_major_formatter("{x:g}")
        ax.set(yscale="log", xlabel="steps", ylabel="error")
        ax.legend()
        return ax
