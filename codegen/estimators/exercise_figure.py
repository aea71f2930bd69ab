"""The figure of an estimate with early exercise: when paths stop, and where."""

from typing import TYPE_CHECKING, Any

import numpy as np

from ..output.figures import literal, subplots
from .display import titles_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .result import Estimate

_MOST_SHOWN = 6  # of values with a region each: more would not fit a screen
_PANEL = 3.2  # inches


def exercise_figure(found: "Estimate") -> "Figure":
    """A row for each value: its chance of having stopped by each date, and then its region."""
    assert found.dates is not None and found.exercised is not None
    chances = found.exercised.reshape(-1, len(found.dates))
    shown = np.flatnonzero(~np.isnan(chances[:, 0]))[:_MOST_SHOWN]
    regions = [_region_of(found, k, len(chances)) for k in shown]
    panels = [_panels(region) for region in regions]
    rows, columns = max(len(shown), 1), 1 + max(map(len, panels), default=0)
    figure, axes = subplots(rows, columns, figsize=(_PANEL * columns, _PANEL * rows), squeeze=False)
    for k, (first, *others), own in zip(shown, axes, panels, strict=False):
        first.step(found.dates, chances[k].cumsum(), where="post")
        title = titles_of(found)[k] if np.ndim(found.value) else ""
        first.set(
            xlabel="date", ylabel="chance of having stopped", ylim=(0, 1.02), title=literal(title)
        )
        for ax, panel in zip(others, own, strict=False):
            _draw(ax, *panel)
        for ax in others[len(own) :]:
            ax.set_axis_off()
        if own:
            others[0].legend(markerscale=3)
    return figure


def _region_of(found: "Estimate", entry: int, count: int) -> dict[str, np.ndarray]:
    """The points of one value, without what only fills up the arrays."""
    own = {name: x.reshape(count, -1)[entry] for name, x in found.region.items()}
    return {name: x[~np.isnan(own["date"])] for name, x in own.items() if not np.isnan(x[0])}


def _panels(region: dict[str, np.ndarray]) -> list[tuple[str, np.ndarray, dict[str, np.ndarray]]]:
    """Each panel's title, choices and two axes: one variable against time, or two on each date."""
    variables = {name: x for name, x in region.items() if name not in ("date", "stops")}
    if len(variables) == 1:
        return [("exercise region", region["stops"], {"date": region["date"], **variables})]
    dates = {date: region["date"] == date for date in region.get("date", ())}
    return [
        (f"t = {date:.4g}", region["stops"][on], {name: x[on] for name, x in variables.items()})
        for date, on in dates.items()
    ]


def _draw(ax: Any, title: str, stops: np.ndarray, axes: dict[str, np.ndarray]) -> None:
    (across, x), (up, y) = axes.items()
    for label, colour, chosen in (("wait", "0.75", stops == 0), ("stop", "C3", stops > 0)):
        ax.scatter(x[chosen], y[chosen], s=4, color=colour, label=label)
    ax.set(title=title, xlabel=literal(across), ylabel=literal(up))
