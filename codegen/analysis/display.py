"""A report as a terminal table and as LaTeX. Both show the same rows."""

import io
import math
import textwrap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

import sympy as sp

from ..model.expressions import listing
from ..model.fields import size
from .report import FieldEntry, Report, field_label
from .verdict import Verdict
from .witness import Witness

Line = Sequence[str | sp.Expr]
"""Text and formulas, side by side."""

_MOST_FIELDS, _MOST_LINES, _LONGEST = 7, 6, 250
_TOO_LONG = "(too long to show)"
_SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
# Inside \text{} MathJax and LaTeX disagree about escapes, so these are set as mathematics.
_SYMBOLS = {
    **{c: "\\" + c for c in "{}_%&#$"},
    **{c: f"{{}}^{i}" for i, c in enumerate(_SUPERSCRIPTS)},
    "\\": r"\backslash ",
    "^": r"\hat{\ }",
    "~": r"\sim ",
    "<": r"\lt ",
    ">": r"\gt ",
    "σ": r"\sigma ",
    "η": r"\eta ",
    "θ": r"\theta ",
    "∂": r"\partial ",
    "→": r"\to ",
    "∞": r"\infty ",
    "½": r"\tfrac12 ",
    "ʲ": "{}^j",
}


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
            lines = (_printable("".join(map(str, line))) for line in row.lines)
            table.add_row(Text(row.label), Text("\n".join(lines)))
        table.add_section()
    out = io.StringIO()
    console = Console(
        file=out, width=100, color_system=None, force_jupyter=False, legacy_windows=False
    )
    console.print(table)
    return out.getvalue().rstrip("\n")


def as_latex(report: Report) -> str:
    blocks = []
    for section in _sections(report):
        rows = []
        for row in section:
            cells = [cell for line in row.lines for cell in _latex_lines(line)]
            labels = [_latex_text(row.label), *[""] * (len(cells) - 1)]
            rows += [rf"{label} & {cell} \\" for label, cell in zip(labels, cells, strict=True)]
        blocks.append("\n".join(rows))
    return "$$\\begin{array}{l|l}\n" + "\n\\hline\n".join(blocks) + "\n\\end{array}$$"


def _printable(text: str) -> str:
    """A name may hold line breaks or terminal escapes."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in text)


def _latex_lines(line: Line) -> list[str]:
    if len(line) == 1 and isinstance(line[0], str):
        return [_latex_text(part) for part in textwrap.wrap(_printable(line[0]), 90)] or [""]
    return ["".join(_latex_text(p) if isinstance(p, str) else sp.latex(p) for p in line)]


def _latex_text(text: str) -> str:
    marked = "".join(f"}}{_SYMBOLS[c]}\\text{{" if c in _SYMBOLS else c for c in _printable(text))
    return f"\\text{{{marked}}}".replace("\\text{}", "")


def _sections(report: Report) -> Iterator[list[_Row]]:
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
        yield list(_field_rows(entry, report.mixed))
    if rest := report.fields[_MOST_FIELDS:]:
        closed = sum(entry.closed_form is not None for entry in rest)
        yield [_Row("More fields", [[f"{len(rest)}, of which {closed} have closed-form flows"]])]
    for event in report.events[:_MOST_FIELDS]:
        yield [
            _Row(_printable(event.name), [[event.text]]),
            _Row("  commutes", _verdict(event.commutes, report)),
        ]
    if others := report.events[_MOST_FIELDS:]:
        proved = sum(bool(event.commutes) for event in others)
        yield [_Row("More events", [[f"{len(others)}, of which {proved} are proved to commute"]])]
    brackets = [
        _Row(f"[{', '.join(field_label(j, report.mixed) for j in pair)}]", _components(bracket))
        for pair, bracket in report.brackets.items()
    ]
    verdicts = [_Row("Noise commutes", _verdict(report.commutativity, report))]
    if report.commutativity.holds:
        verdicts.append(_Row("All commute", _verdict(report.exactness, report)))
    verdicts.append(_Row("Hörmander", _verdict(report.hormander, report)))
    for e, found in report.invariants.items():
        verdicts.append(_Row("Conserved", [[e], *_verdict(found, report)]))
    yield brackets + verdicts
    yield [
        _Row(
            "Hypotheses",
            [
                [f"{h.status}: {h.statement}" + (f" ({h.detail})" if h.detail else "")]
                for h in report.hypotheses.values()
            ],
        )
    ]
    order = "none" if report.jumps else {0.5: "1/2", 1: "1", math.inf: "exact"}[report.strong_order]
    rows = [_Row("Strong order", [[order], [report.theorem], [report.guarantee]])]
    for label, texts in (("What to do", report.advice), ("Notes", report.notes)):
        rows += [_Row(label, [[text] for text in texts])] if texts else []
    yield rows


def _field_rows(entry: FieldEntry, mixed: bool) -> Iterator[_Row]:
    label = field_label(entry.index, mixed)
    yield _Row(label if entry.index else f"{label} (drift)", _components(entry.components))
    method = entry.method if entry.closed_form is not None else f"numeric, {entry.method.upper()}"
    flow = _components(entry.closed_form, " → ") if entry.closed_form else []
    yield _Row("  flow", [[f"{method}: {entry.detail}" if entry.detail else method], *flow])
    if entry.closed_form is None and entry.index:
        error = entry.rk4_error
        yield _Row("  h_V", [[_TOO_LONG]] if error is None else _components(error))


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
