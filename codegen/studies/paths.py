"""Sample paths over bands of quantiles."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ..compiler.modules import module_of
from ..model.sde import SDE, check_model, layout_of
from ..output.figures import literal, subplots
from ..runtime.data.arguments import by_name, real_array, real_number, whole_number
from ..runtime.data.layout import Layout
from .coupling import real_form

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 12
_MOST_TIMES = 500  # about one for each pixel, so that memory does not grow with the steps


def plot_paths(
    sde: SDE,
    T: float,
    *,
    steps: int = 200,
    paths: int = 4000,
    shown: int = 5,
    bands: Sequence[float] = (0.5, 0.9),
    variables: Sequence[Any] | None = None,
    scheme: str = "nv",
    flows: str = "auto",
    x0: Any = None,
    params: Mapping[Any, Any] | None = None,
    seed: int | None = None,
) -> "Figure":
    """A Matplotlib figure with a panel for each variable: `shown` paths, the median and bands.

    A band of 0.9 runs from the 5% to the 95% quantile of all `paths`, at each time.

    >>> from nvsde.models import heston
    >>> [panel.get_ylabel() for panel in plot_paths(heston, 1.0, seed=1).axes]
    ['S', 'v']
    """
    check_model(sde, "plot_paths")
    module = module_of(sde, scheme, flows)
    names = _names(variables, state := module._MODEL.state, layout_of(sde))
    masses = np.sort(real_array("bands", bands).ravel())
    if not ((masses > 0) & (masses < 1)).all():
        raise ValueError(f"bands must be probabilities between 0 and 1, as in [0.5, 0.9]: {bands}")
    steps, shown = whole_number("steps", steps, 1), whole_number("shown", shown, 0)
    kept = np.linspace(0, steps, min(steps, _MOST_TIMES) + 1).round()
    times = kept / steps * real_number("T", T)
    x = module.simulate(T, steps, paths, x0=x0, params=params, seed=seed, save_at=times)
    x = real_form(module, x)
    size = (7, 1 + 1.9 * len(names))
    figure, panels = subplots(len(names), sharex=True, squeeze=False, figsize=size)
    for name, panel in zip(names, panels[:, 0], strict=True):
        values = x[:, :, state.index(name)]
        for rank, mass in enumerate(masses):
            low, high = np.quantile(values, [(1 - mass) / 2, (1 + mass) / 2], axis=0)
            style = {"alpha": 0.3 / (1 + rank), "color": "C0", "linewidth": 0}
            panel.fill_between(times, low, high, label=f"{100 * mass:g}% of paths", **style)
        panel.plot(times, np.median(values, axis=0), color="C0", label="median")
        for path in values[:shown]:
            panel.plot(times, path, color="0.25", linewidth=0.6)
        panel.set_ylabel(literal(name))
        panel.margins(x=0)
    panels[0, 0].set_title(literal(sde.name))
    panels[0, 0].legend(loc="upper left")
    panels[-1, 0].set_xlabel(literal(sde.time.name if sde.time else "t"))
    return figure


def _names(variables: Any, state: Sequence[str], layout: Layout) -> list[str]:
    if variables is None:
        variables = state
    elif isinstance(variables, str) or not np.iterable(variables):
        variables = [variables]
    names = list(
        by_name("state variable", layout.for_both_parts(dict.fromkeys(variables), state), state)
    )
    if not 1 <= len(names) <= _MOST_PANELS:
        raise ValueError(
            f"a figure holds 1 to {_MOST_PANELS} variables, not {len(names)}. "
            f"Choose some, as in variables={list(state[:2])}"
        )
    return names
