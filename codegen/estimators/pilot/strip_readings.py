"""What a pilot of a strip would have read, had each entry's functions of the path been carried."""

from typing import NamedTuple

import numpy as np

from ...model.functionals import ExitTime, Fixing, Survival, functionals_in
from ..problem.strip import Strip
from ..sampling.task import Scenario


class Traced(NamedTuple):
    """The arrays of a `Pilot` along its paths. As they are traced, each has an axis of passes."""

    values: np.ndarray
    alive: np.ndarray
    running: np.ndarray
    jacobian: np.ndarray


def of_all_entries(
    strip: Strip, scenario: Scenario, traced: Traced, rows: np.ndarray, on_cuts: np.ndarray
) -> Traced:
    """The readings on these rows of the trace. `on_cuts` are its rows for the dates.

    What the passes share is read from the one in which each path ran for longest.
    """
    forms, paths = functionals_in(strip.summed), np.arange(traced.running.shape[-1])
    barriers = [form for form in forms if isinstance(form, Survival | ExitTime)]
    longest, size = traced.running.sum(1).argmax(0), traced.values.shape[2] - len(forms)
    shared = Traced(*(np.moveaxis(each[longest, ..., paths], 0, -1) for each in traced))
    passes = {e: (k, i) for k, entries in enumerate(strip.passes) for i, e in enumerate(entries)}
    values, alive = list(shared.values[rows, :size].swapaxes(0, 1)), []
    for form, entry in strip.functionals.values():
        (number, within), until = passes[entry], rows
        source = Traced(*(each[number] for each in traced)) if strip.varies(form) else shared
        if type(form) is Fixing and form.args[1] in strip.dates:
            cut = scenario.passes[number].dates[within, strip.dates.index(form.args[1])]
            until = np.minimum(rows, on_cuts[cut])
        values.append(source.values[until, size + forms.index(form)])
        if form in barriers:
            alive.append(source.alive[rows, barriers.index(form)])
    chances = np.stack(alive, 1) if alive else shared.alive[rows]
    return Traced(np.stack(values, 1), chances, shared.running[rows], shared.jacobian[rows])
