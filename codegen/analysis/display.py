"""A report as a terminal table and as LaTeX. Both show the same rows."""

import io
import math
import shutil
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice
from typing import Any

import sympy as sp

from ..flows.solution import THETA
from ..model.expressions import listing
from ..model.latex import formula, printable, text
from ..model.sde import SDE
from ..model.spelling import for_print
from ..symbolic.special import CoshRoot, ExpDivided, Exprel, Logrel, SinhcRoot, Special
from ..symbolic.trees import size
from .report import FieldEntry, Report, field_label
from .verdict import Verdict
from .witness import Witness

Line = Sequence[str | sp.Expr]
"""Text and formulas, side by side."""

_MOST_FIELDS, _MOST_LINES, _LONGEST = 7, 6, 250
_TOO_LONG = "(too long to show)"
_NARROWEST, _WIDEST = 40, 120  # columns: beyond them a table is no easier to read
_FLOW_TIMES = {"τ": "tau", "s": "s", "u": "u", "ζ": "zeta"}  # and how a model may spell each
_STATUSES = {"holds": "met", "fails": "not met", "unknown": "not proved"}
_USUAL: dict[type, Any] = {
    Exprel: lambda z: _divided(sp.S.Zero, z),
    ExpDivided: lambda *nodes: _divided(*sp.ordered(nodes)),
    Logrel: lambda z: sp.log(abs(1 + z)) / z,
    CoshRoot: lambda z: sp.cosh(sp.sqrt(z)),
    SinhcRoot: lambda z: sp.sinh(sp.sqrt(z)) / sp.sqrt(z),
}
_MATRIX_EXPONENTIAL = sp.Symbol("(from a matrix exponential)")
_ONLY_THEORY = (
    "These are what the paper's proofs assume. Many standard models do not meet them all, and "
    "that is no fault of the model."
)


@dataclass(frozen=True)
class _Row:
    label: str
    lines: Sequence[Line]


def as_text(report: Report) -> str:
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(show_header=False, box=box.SQUARE)
    table.add_column(no_wrap=True)
    table.add_column(overflow="fold")
    for section in _sections(report):
        for row in section:
            lines = (printable("".join(map(str, line))) for line in row.lines)
            table.add_row(Text(row.label), Text("\n".join(lines)))
        table.add_section()
    out = io.StringIO()
    width = min(max(shutil.get_terminal_size().columns, _NARROWEST), _WIDEST)
    console = Console(
        file=out, width=width, color_system=None, force_jupyter=False, legacy_windows=False
    )
    console.print(table)
    return for_print(out.getvalue().rstrip("\n"))


def as_latex(report: Report) -> str:
    blocks = []
    for section in _sections(report):
        rows = []
        for row in section:
            cells = [cell for line in row.lines for cell in _latex_lines(line)]
            labels = [text(row.label), *[""] * (len(cells) - 1)]
            rows += [rf"{label} & {cell} \\" for label, cell in zip(labels, cells, strict=True)]
        blocks.append("\n".join(rows))
    return "$$\\begin{array}{l|l}\n" + "\n\\hline\n".join(blocks) + "\n\\end{array}$$"


def _latex_lines(line: Line) -> list[str]:
    if len(line) == 1 and isinstance(line[0], str):
        return [text(part) for part in textwrap.wrap(printable(line[0]), 80)] or [""]
    return ["".join(text(p) if isinstance(p, str) else formula(p) for p in line)]


def _sections(report: Report) -> Iterator[list[_Row]]:
    yield list(_summary(report))
    yield from _details(report)


def _summary(report: Report) -> Iterator[_Row]:
    yield _Row("Noise commutes", _verdict(report.commutativity, report))
    order = "none" if report.jumps else {0.5: "1/2", 1: "1", math.inf: "exact"}[report.strong_order]
    yield _Row("Strong order", [[order], [report.theorem], [report.guarantee]])
    if report.advice:
        yield _Row("What to do", [[advice] for advice in report.advice])


def _details(report: Report) -> Iterator[list[_Row]]:
    sde = report.sde
    calculus = "Itô" if sde.calculus == "ito" else "Stratonovich"
    model: list[Line] = [
        [f"{sde.name} ({calculus})"],
        [f"state: {listing(sde.state)}; drivers: {listing(sde.drivers)}"],
        [f"parameters: {listing(sde.parameters)}"],
    ]
    if report.params:
        model.append([f"judged at {_values(report.params)}"])
    if not report.mixed:
        model.append(["gʲ is column j of the diffusion; the Cholesky factor mixes these into σʲ"])
    yield [_Row("Model", model)]
    for entry in report.fields[:_MOST_FIELDS]:
        yield list(_field_rows(entry, report.mixed, _flow_time(sde)))
    if rest := report.fields[_MOST_FIELDS:]:
        closed = sum(entry.closed_form is not None for entry in rest)
        yield [_Row("More fields", [[f"{len(rest)}, of which {closed} have closed-form flows"]])]
    for event in report.events[:_MOST_FIELDS]:
        yield [
            _Row(printable(event.name), [[event.text]]),
            _Row("  commutes", _verdict(event.commutes, report)),
        ]
    if others := report.events[_MOST_FIELDS:]:
        proved = sum(bool(event.commutes) for event in others)
        yield [_Row("More events", [[f"{len(others)}, of which {proved} are proved to commute"]])]
    brackets = [
        _Row(f"[{', '.join(field_label(j, report.mixed) for j in pair)}]", _components(bracket))
        for pair, bracket in report.brackets.items()
    ]
    verdicts = []
    if report.commutativity.holds:
        verdicts.append(_Row("All commute", _verdict(report.exactness, report)))
    verdicts.append(_Row("Hörmander", _verdict(report.hormander, report)))
    for e, found in report.invariants.items():
        verdicts.append(_Row("Conserved", [[e], *_verdict(found, report)]))
    yield brackets + verdicts
    hypotheses: list[Line] = [
        [f"{_STATUSES[h.status]}: {h.statement}" + (f" ({h.detail})" if h.detail else "")]
        for h in report.hypotheses.values()
    ]
    is_all_met = all(h.status == "holds" for h in report.hypotheses.values())
    yield [_Row("Hypotheses", hypotheses if is_all_met else [[_ONLY_THEORY], *hypotheses])]
    if report.notes:
        yield [_Row("Notes", [[note] for note in report.notes])]


def _flow_time(sde: SDE) -> sp.Symbol:
    """The symbol for a flow's time: a letter that the model does not use."""
    used = {x.name.lstrip("\\") for x in (*sde.state, *sde.parameters, sde.time) if x is not None}
    free = (letter for letter, spelling in _FLOW_TIMES.items() if not used & {letter, spelling})
    return sp.Symbol(next(free, "flow time"))


def _field_rows(entry: FieldEntry, mixed: bool, time: sp.Symbol) -> Iterator[_Row]:
    label = field_label(entry.index, mixed)
    yield _Row(label if entry.index else f"{label} (drift)", _components(entry.components))
    method = entry.method if entry.closed_form is not None else f"numeric, {entry.method.upper()}"
    lines: list[Line] = [[f"{method}: {entry.detail}" if entry.detail else method]]
    if entry.closed_form:
        flow = {x: _in_usual_terms(e, time) for x, e in entry.closed_form.items()}
        lines += [["after a time ", time, ":"], *_components(flow, " → ")]
    yield _Row("  flow", lines)
    if entry.closed_form is None and entry.index:
        error = entry.rk4_error
        yield _Row("  h_V", [[_TOO_LONG]] if error is None else _components(error))


def _in_usual_terms(flow: sp.Expr, time: sp.Symbol) -> sp.Expr:
    """The flow without the functions that only keep it accurate in floating point."""
    if size(flow) > _LONGEST:
        return flow
    for function, usual in _USUAL.items():
        flow = flow.replace(function, usual)
    return _MATRIX_EXPONENTIAL if flow.has(Special) else flow.xreplace({THETA: time})


def _divided(*nodes: sp.Expr) -> sp.Expr:
    """The divided difference of exp, at nodes among which equal ones stand together."""
    if nodes[0] == nodes[-1]:
        return sp.exp(nodes[0]) / math.factorial(len(nodes) - 1)
    return (_divided(*nodes[1:]) - _divided(*nodes[:-1])) / sp.factor_terms(nodes[-1] - nodes[0])


def _components(field: Mapping[sp.Symbol, sp.Expr], joint: str = ": ") -> list[Line]:
    lines: list[Line] = [
        [x, joint, value if size(value) <= _LONGEST else _TOO_LONG]
        for x, value in islice(field.items(), _MOST_LINES)
    ]
    if len(field) > _MOST_LINES:
        lines.append([f"and {len(field) - _MOST_LINES} more"])
    return lines or [["0"]]


def _values(values: Mapping[sp.Symbol, sp.Expr]) -> str:
    return listing(f"{x} = {_decimal(v)}" for x, v in values.items())


def _decimal(value: sp.Expr) -> str:
    return f"{float(value):.15g}" if value.is_Rational and abs(value) < 10**300 else str(value)


def _verdict(verdict: Verdict, report: Report) -> list[Line]:
    word = {True: "yes, proved", False: "no", None: "undecided"}[verdict.holds]
    lines: list[Line] = [[f"{word}: {verdict.reason}"]]
    if isinstance(witness := verdict.witness, Witness):
        labels = [
            *map(field_label, range(len(report.sde.drivers) + 1)),
            *(e.name for e in report.events),
        ]
        pair = ", ".join(labels[j] for j in witness.pair)
        values = {x: v for x, v in zip(report.sde.state, witness.bracket, strict=True) if v != 0}
        shown = listing(f"{x}: {v.evalf(6)}" for x, v in values.items())
        lines.append([f"[{pair}] = ({shown})"])
    lines += [[f"at {_values(witness.point)}"]] if witness else []
    for condition in verdict.conditions[:_MOST_LINES]:
        parts = [part for p, value in condition.items() for part in (" and ", p, " = ", value)]
        lines.append(["it commutes if ", *parts[1:]])
    return lines
