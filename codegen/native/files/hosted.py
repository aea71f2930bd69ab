"""A model as the host code of a C file sees it: its kernel, and the facts that surround a call."""

import math
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from ...emit.setup import SetupFormulas
from ...model.errors import ModelError
from ...model.tables import Knot
from ...runtime.data.arguments import NOTHING
from ...runtime.events.jumps import FAULT
from ...runtime.host.inputs import overshoots
from ...runtime.kernels.paths import NORMAL, Inputs, NoiseSource, Output, PathJob, PathRange, walk
from ...runtime.solver.adaptive import Tolerance
from ...runtime.solver.description import Model
from ...runtime.solver.failures import blank_report
from ...runtime.solver.grid import Timeline
from ...runtime.solver.monitor import HEADER
from ...runtime.targets.target import Target
from ...time_dependence.pieces import MIDSTEP
from ..text.backend import SourceFile
from ..text.kernels import Fixed, write_kernel
from ..text.numbers import c_double
from ..text.printer import wrapped_list
from .formulas import CSetupPrinter

_NO_WORDS = np.empty(0, np.int64)
_JOB = PathJob(
    share=PathRange(0, 0, stop=Fixed(np.zeros(1, np.int64))),
    source=NoiseSource(NORMAL),
    timeline=Timeline(0, NOTHING, 0),
    inputs=Inputs(NOTHING, Fixed(0), NOTHING, NOTHING),
    output=Output(_NO_WORDS, 0, NOTHING),
    report=NOTHING,
    tolerance=Tolerance(shortening=Fixed(1.0)),
)


class HeldTable(NamedTuple):
    """A table's data, as a constant array of the file."""

    name: str  # of the array
    definition: str
    size: int
    axes: Sequence[tuple[str, int]]  # where each one's knots begin, and how many there are


def held_tables(model: Model) -> dict[str, HeldTable]:
    """The model's tables by name. It warns of any spline that overshoots."""
    if empty := [name for name, form in model.tables.items() if form.default is None]:
        raise ModelError(
            f"A file in C holds the data of its tables, but table {empty[0]!r} has none. Pass "
            f"params={{{empty[0]!r}: ...}} to generate."
        )
    arrays = {name: form.arrays(name, form.default) for name, form in model.tables.items()}
    for text in overshoots(model, arrays):
        warnings.warn(text, stacklevel=6)
    found = {}
    for k, (table, form) in enumerate(model.tables.items()):
        name, packed, axes, place = f"TABLE{k + 1}", form.packed(arrays[table]), [], 0
        for knots in arrays[table][:-1]:
            axes.append((f"({name} + {place + 1})", len(knots)))
            place += 1 + int(packed[place])
        numbers = list(map(c_double, packed.tolist()))
        text = wrapped_list(f"static const double {name}[] = {{", numbers, "};")
        found[table] = HeldTable(name, text, len(packed), axes)
    return found


def hosted(
    file: SourceFile,
    name: str,
    model: Model,
    formulas: SetupFormulas,
    tables: Mapping[str, HeldTable],
    target: Target,
) -> dict[str, Any]:
    """What the templates need of a model. Its functions in the file have names with this one."""
    width = model.width_on(target)
    body = partial(walk, model, width, None, False, False, False, True)
    kernel = write_kernel(file, f"walk_{name}", body, _JOB, target)
    knots = {(k, axis): x for k, each in tables.items() for axis, x in enumerate(each.axes)}
    printer = CSetupPrinter({x: k for k, x in enumerate(formulas.parameters)}, knots)
    text, own = printer.text, [tables[table] for table in model.tables]
    calendar = 2 * len(formulas.dated) + 2 * bool(formulas.dated)
    return {
        "name": name,
        "kernel": kernel,
        "arguments": [f"job.{argument}" for argument in kernel.arguments],
        "scalars": len(model.defaults),
        "tables": own,
        "packed_size": max(len(model.defaults) + calendar + sum(1 + x.size for x in own), 1),
        "outputs": model.payoffs or len(model.state),
        "x0": [c_double(math.nan) if x is None else text(x) for x in formulas.x0],
        "domain": {i: list(map(text, ends)) for i, ends in formulas.domain.items()},
        "triangles": [list(map(text, entries)) for entries in formulas.triangles],
        "breakpoints": [_breakpoint(printer, time) for time in formulas.breakpoints],
        "dated": [(text(date), event) for date, event in formulas.dated],
        "is_one_way": bool(model.one_way),
        "report_size": len(blank_report(model, 1)),
        "probes": model.probes_begin,
        "fault": HEADER + len(model.state) + FAULT if model.events else 0,
        "has_edges": bool(model.events and model.events.edges),
        "stability": model.stability and _stability(model),
    }


def _breakpoint(printer: CSetupPrinter, time: sp.Basic) -> dict[str, Any]:
    """A time, one for each of a table's knots, or a function of time that jumps at them."""
    is_switch = time.has(MIDSTEP)
    knots = () if is_switch else time.atoms(Knot)
    count = max((printer.knots[knot.place][1] for knot in knots), default=0)
    return {"formula": printer.text(time), "is_switch": is_switch, "knots": count}


def _stability(model: Model) -> dict[str, Any]:
    stability = model.stability
    assert stability is not None
    shares = stability.multiples or [(k, 1.0) for k in range(stability.size)]
    rows = [
        f"{{{i}, {j}, {which}, {c_double(times)}}}"
        for (i, j), (which, times) in zip(stability.entries, shares, strict=True)
    ]
    return {
        **stability._asdict(),
        "values": stability.size,
        "order": 1 + max(map(max, stability.entries)),
        "entries": wrapped_list("static const jacobian_entry entries[] = {", rows, "};"),
        "count": len(rows),
    }
