"""Figures of a filter: the states, the predictions and checks of the residuals."""

import math
import textwrap
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from ..output.figures import literal, subplots
from . import display
from .times import plain_labels

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .results import Filtered, Fitted

_WIDTH, _PANEL_HEIGHT = 11, 1.9  # inches
_MOST_STATES, _MOST_COLUMNS = 12, 6  # with more, the figure is too tall to read
_MOST_STACKED = 3  # states at the full width: more go two abreast
_FEW_ROWS = 200  # up to here, markers of the full size do not overlap
_VAGUE = 5  # a first band that is this much wider than all others would flatten them
_Z95 = NormalDist().inv_cdf(0.975)


def filtered_figure(run: "Filtered") -> "Figure":
    """The states, and under them the predictions and residuals of each column."""
    loglik = display.loglik_text(run.loglik, run.stderr)
    return _figure(run, f"loglik {loglik} by {run.method}", run.converged)


def fitted_figure(best: "Fitted") -> "Figure":
    """The filter's figure, with the estimates for its title."""
    unbroken = (text.replace(" ", "\xa0") for text in display.estimates(best))
    title = textwrap.fill(",  ".join(unbroken), 10 * _WIDTH, max_lines=4)  # 10 letters to the inch
    return _figure(best.filtered, title, best.converged)


def _figure(run: "Filtered", title: str, converged: bool) -> "Figure":
    # Variables that are read directly come first, in case some must be left out.
    ranked = sorted(
        range(len(run.variables)), key=lambda k: run.variables[k] not in run.read.values()
    )
    states, columns = sorted(ranked[:_MOST_STATES]), range(len(run.rows.columns))[:_MOST_COLUMNS]
    abreast = 1 if len(states) <= _MOST_STACKED else 2
    top = math.ceil(len(states) / abreast)
    height = top + 2 * len(columns)
    figure, blank = subplots(figsize=(_WIDTH, 0.6 + _PANEL_HEIGHT * height))
    blank.remove()
    grid = figure.add_gridspec(height, 1)
    time = _time_axis(run.rows.index)
    for place, k in enumerate(states):
        if place % abreast == 0:
            cells = grid[place // abreast].subgridspec(1, abreast)
        _draw_state(figure.add_subplot(cells[place % abreast]), run, time, k)
    for k in columns:
        _draw_prediction(figure.add_subplot(grid[top + 2 * k]), run, time, k)
        checks = grid[top + 2 * k + 1].subgridspec(1, 3, width_ratios=(2, 1, 1)).subplots()
        scores = run.summarise().residuals[:, k]
        _draw_residuals(checks[0], time, scores, run.rows.columns[k])
        _draw_quantiles(checks[1], scores[np.isfinite(scores)])
        _draw_autocorrelation(checks[2], scores[np.isfinite(scores)])
    title += "" if converged else " (NOT converged)"
    if len(states) < len(run.variables):
        title += f"\n{len(states)} of the {len(run.variables)} variables are drawn"
    if len(columns) < len(run.rows.columns):
        title += f"\n{len(columns)} of the {len(run.rows.columns)} columns are drawn"
    figure.suptitle(literal(title))
    return figure


def _time_axis(index: pd.Index) -> pd.Index:
    """Dates as the user's clock read them, or numbers. Its name, if any, labels the axis."""
    labels = plain_labels(index)
    if isinstance(labels, pd.TimedeltaIndex):  # Matplotlib would show nanoseconds
        span = labels[-1] - labels[0]
        units = ("days", "hours", "minutes", "seconds")
        unit = next((x for x in units if span > pd.Timedelta(**{x: 1})), "seconds")
        return pd.Index(labels / pd.Timedelta(**{unit: 1}), name=unit)
    if isinstance(labels, pd.DatetimeIndex):
        return labels.tz_localize(None).rename(None)
    return labels.rename("time" if index.name is None else index.name)


def _draw_state(ax: Any, run: "Filtered", time: pd.Index, k: int) -> None:
    name = run.variables[k]
    _draw_law(ax, time, run.summarise().states[:, k], "C0")
    readers = [j for j, column in enumerate(run.rows.columns) if run.read.get(column) == name]
    dots = [
        _draw_points(ax, time, run.rows.values[:, j], f"C{place + 2}" if place else "black")
        for place, j in enumerate(readers)
    ]
    names = [literal(str(run.rows.columns[j])) for j in readers]
    if len(dots) > 1:
        # Older Matplotlibs drop a label that starts with "_", so the names come afterwards.
        legend = ax.legend(
            dots, [""] * len(dots), fontsize="small", loc="upper right", ncols=len(dots)
        )
        for text, column in zip(legend.get_texts(), names, strict=True):
            text.set_text(column)
    kind = "smoothed" if run.smoothed else "filtered"
    _set_title(ax, f"{name}: {kind} median and 90% band")


def _draw_prediction(ax: Any, run: "Filtered", time: pd.Index, k: int) -> None:
    law, readings = run.summarise().predicted[:, k], run.rows.values[:, k]
    _draw_law(ax, time, law, "C1")
    _draw_points(ax, time, readings, "black")
    _set_title(ax, f"{run.rows.columns[k]}: readings, and their 90% band given the rows before")


def _draw_law(ax: Any, time: pd.Index, law: np.ndarray, colour: str) -> None:
    """Draw the median and the band, as the mean of a skewed law may lie outside it."""
    lower, median, upper = law[:, 2:].T
    ax.fill_between(time, lower, upper, color=colour, alpha=0.3, linewidth=0)
    ax.plot(time, median, color=colour, linewidth=1, marker="_" if len(time) == 1 else "", zorder=3)
    # The band of a vague start is left to run off the panel.
    widths = upper - lower
    if len(time) > 2 and widths[0] > _VAGUE * np.nanmax(widths[1:], initial=0) > 0:
        rest = law[1:, 2:][np.isfinite(law[1:, 2:])]
        ax.dataLim.intervaly = rest.min(), rest.max()
    _label_time(ax, time)


def _draw_points(ax: Any, x: Any, y: np.ndarray, colour: str) -> Any:
    """Draw dots that cover no more area as they grow in number, while they can still be seen."""
    size = max(1.2, 4 * min(1, _FEW_ROWS / max(np.isfinite(y).sum(), 1)) ** 0.5)
    return ax.plot(x, y, ".", color=colour, markersize=size, markeredgewidth=0.3)[0]


def _draw_residuals(ax: Any, time: pd.Index, scores: np.ndarray, column: object) -> None:
    ax.axhspan(-_Z95, _Z95, color="0.92")
    ax.plot(time[[0, -1]], [0, 0], color="0.5", linewidth=0.8)
    _draw_points(ax, time, scores, "black")
    for sign, marker in ((1, "^"), (-1, "v")):  # readings beyond all that was predicted
        if (beyond := scores == sign * np.inf).any():
            edge = np.full(beyond.sum(), 0.5 + 0.47 * sign)
            ax.plot(time[beyond], edge, marker, color="C3", transform=ax.get_xaxis_transform())
    _label_time(ax, time)
    _set_title(ax, f"residuals of {column}")


def _draw_quantiles(ax: Any, scores: np.ndarray) -> None:
    normal = [NormalDist().inv_cdf((k + 0.5) / len(scores)) for k in range(len(scores))]
    ax.axline((0, 0), slope=1, color="0.5", linewidth=0.8)
    _draw_points(ax, normal, np.sort(scores), "black")
    ax.set_xlabel("normal quantile")
    _set_title(ax, "their quantiles")


def _draw_autocorrelation(ax: Any, scores: np.ndarray) -> None:
    """Draw the autocorrelation by lag in readings, over the 95% band of independent scores."""
    _set_title(ax, "their autocorrelation")
    ax.set_xlabel("lag")
    if len(scores) < 2 or not np.ptp(scores):
        return
    count, centred = len(scores), scores - scores.mean()
    lags = np.arange(1, min(count - 1, int(10 * math.log10(count))) + 1)  # as far as R's acf goes
    found = [centred[lag:] @ centred[:-lag] / (centred @ centred) for lag in lags]
    ax.axhspan(-_Z95 / math.sqrt(count), _Z95 / math.sqrt(count), color="0.92")
    ax.axhline(0, color="0.5", linewidth=0.8)
    ax.vlines(lags, 0, found, color="black")
    ax.locator_params(axis="x", integer=True)


def _label_time(ax: Any, time: pd.Index) -> None:
    if isinstance(time, pd.DatetimeIndex):
        from matplotlib.dates import ConciseDateFormatter

        ax.xaxis.set_major_formatter(ConciseDateFormatter(ax.xaxis.get_major_locator()))
    else:
        ax.set_xlabel(literal(str(time.name)))


def _set_title(ax: Any, text: str) -> None:
    ax.set_title(literal(text), loc="left", fontsize="medium")
