"""Formulas and models as LaTeX, in which a user's names stay text."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import sympy as sp
from sympy.core.function import AppliedUndef
from sympy.printing.latex import LatexPrinter, greek_letters_set, other_symbols, translate

from ..symbolic.trees import size
from .equations import Increment, IncrementColumn
from .events import Event
from .laws.table import FINITE
from .marks import marks_in

if TYPE_CHECKING:
    from .sde import SDE

_MOST_ROWS = 12  # of each kind: a network's would fill the page
_LONGEST = 250  # nodes of a row
_TOO_LONG = r"\ldots"

SUPERSCRIPTS = "⁰¹²³⁴⁵⁶⁷⁸⁹"
# Inside \text{} MathJax and LaTeX disagree about escapes, so these are set as mathematics.
_SYMBOLS = {
    **{c: "\\" + c for c in "{}_%&#$"},
    **{c: f"{{}}^{i}" for i, c in enumerate(SUPERSCRIPTS)},
    "\\": r"\backslash ",
    "^": r"\hat{\ }",
    "~": r"\sim ",
    "<": r"\lt ",
    ">": r"\gt ",
    "σ": r"\sigma ",
    "η": r"\eta ",
    "θ": r"\theta ",
    "τ": r"\tau ",
    "∂": r"\partial ",
    "→": r"\to ",
    "∞": r"\infty ",
    "½": r"\tfrac12 ",
    "ʲ": "{}^j",
}
_GREEK = "|".join(sorted({*greek_letters_set, "lamda", *(other_symbols & {"hbar", "ell"})}))
# One letter, perhaps with an accent and a subscript: v0, \sigma_{1}, xbar, kappa_fast, A[0, 1].
_MATHEMATICAL = re.compile(
    rf"\\?(?P<letter>(?i:{_GREEK})|[^\W\d_])(?P<accent>bar|hat|tilde|dot)?"
    r"(?:(?P<digits>\d+)|_(?P<word>[^\W_]+)|_\{(?P<braced>[^\W_]+)\}|\[(?P<index>[\d, ]+)\])?"
)


def printable(words: str) -> str:
    """The text with line breaks and terminal escapes spelled out: a name may hold them."""
    return "".join(c if c.isprintable() else ascii(c)[1:-1] for c in words)


def text(words: str) -> str:
    marked = "".join(f"}}{_SYMBOLS[c]}\\text{{" if c in _SYMBOLS else c for c in printable(words))
    return f"\\text{{{marked}}}".replace("\\text{}", "")


def name_of(name: str) -> str:
    """A name in LaTeX: as a letter if it is one, and otherwise as text."""
    if part := re.fullmatch(r"(re|im)\((.+)\)", name):
        return rf"\operatorname{{{part[1].title()}}}({name_of(part[2])})"
    if not (match := _MATHEMATICAL.fullmatch(name)):
        return f"{{{text(name)}}}"
    letter = translate(match["letter"] + (match["accent"] or ""))
    below = match["digits"] or match["word"] or match["braced"] or match["index"]
    return f"{letter}_{{{below}}}" if below else letter


def _increment(name: str) -> str:
    return rf"\mathrm{{d}}{name_of(name[1:])}" if name[:1] == "d" and name[1:] else name_of(name)


class _Printer(LatexPrinter):
    def _print_Symbol(self, symbol: sp.Symbol, style: str = "plain") -> str:
        return (_increment if isinstance(symbol, Increment) else name_of)(symbol.name)

    _print_Dummy = _print_Symbol

    def _print_MatrixSymbol(self, matrix: sp.MatrixSymbol) -> str:
        return (_increment if isinstance(matrix, IncrementColumn) else name_of)(matrix.name)

    def _print_Mod(self, mod: sp.Mod, exp: Any = None) -> str:
        return self._call(r"\operatorname{mod}", mod.args, exp)

    def _print_Heaviside(self, step: sp.Heaviside, exp: Any = None) -> str:
        return self._call(r"\operatorname{step}", step.args[:1], exp)  # SymPy's letter is θ

    def _print_Function(self, call: sp.Function, exp: Any = None) -> str:
        if not isinstance(call, AppliedUndef):
            return str(super()._print_Function(call, exp))
        return self._call(name_of(call.name), call.args, exp)

    def _call(self, head: str, arguments: Sequence[sp.Basic], exp: Any) -> str:
        inside = ", ".join(map(self._print, arguments))
        return rf"{head}\left({inside}\right)" + f"^{{{exp}}}" * (exp is not None)


def formula(e: sp.Basic) -> str:
    """A formula in LaTeX, with a rational that was typed as a decimal shown as one."""
    decimals = {q: sp.Float(q, 15) for q in e.atoms(sp.Rational) if _is_decimal(q)}
    return str(_Printer({"mul_symbol": r"\,"}).doprint(e.xreplace(decimals)))


def _is_decimal(q: sp.Rational) -> bool:
    """Whether to show q as a decimal. Halves, quarters and eighths are left as fractions."""
    return bool(q.q > 8 and 10**30 % q.q == 0 or q.q == 5)


def model_latex(sde: "SDE") -> str:
    """Its equations, correlations, events and boundary rules, a row for each."""
    pairs = [(j, k, rho) for (j, k), rho in sorted(sde.correlation.todok().items()) if j < k]
    drivers = list(map(_increment, sde.drivers))
    rows = [
        *_some(len(sde.state), (_equation(sde, i) for i in range(len(sde.state)))),
        *_some(
            len(pairs),
            (rf"{drivers[j]}\,{drivers[k]} &= {_term(rho, _dt(sde))}" for j, k, rho in pairs),
        ),
    ]
    return _aligned(sde, rows, sde.events)


def array_model_latex(sde: "SDE", equations: Mapping[Any, Any]) -> str:
    """The same for a model with arrays, whose equations are shown as they were written."""
    sense = text(" (Stratonovich)") * (sde.calculus == "stratonovich")
    rows = (rf"\mathrm{{d}}{formula(x)} &= {_short(sp.S(e))}{sense}" for x, e in equations.items())
    shown = _some(len(equations), rows)
    return _aligned(sde, shown, [event for event in sde.events if not event.clock])


def _aligned(sde: "SDE", equations: Sequence[str], events: Sequence[Event]) -> str:
    """These rows, and after them the events and the model's boundary rules."""
    rows = [
        *equations,
        *_some(len(events), map(_event, events)),
        *_some(len(sde.boundary), (_boundary(sde, x) for x in sde.boundary)),
    ]
    return "$$\\begin{aligned}\n" + " \\\\\n".join(rows) + "\n\\end{aligned}$$"


def _dt(sde: "SDE") -> str:
    return rf"\mathrm{{d}}{name_of(sde.time.name if sde.time else 't')}"


def _some(count: int, rows: Iterator[str]) -> list[str]:
    shown = [row for _, row in zip(range(_MOST_ROWS), rows, strict=False)]
    return shown + [f"&{text(f' and {count - _MOST_ROWS} more')}"] * (count > _MOST_ROWS)


def _short(e: sp.Basic) -> str:
    return formula(e) if size(e) <= _LONGEST else _TOO_LONG


def _term(coefficient: sp.Expr, differential: str, times: str = r"\,") -> str:
    if coefficient in (1, -1):
        return "-" * (coefficient == -1) + differential
    shown = _short(coefficient)
    return (rf"\left({shown}\right)" if coefficient.is_Add else shown) + times + differential


def _equation(sde: "SDE", i: int) -> str:
    times = r"\," if sde.calculus == "ito" else r"\circ "
    noise = sorted(sde.diffusion[i, :].todok().items()) if sde.drivers else []
    terms = [_term(sde.drift[i], _dt(sde))] * (sde.drift[i] != 0)
    terms += [_term(g, _increment(sde.drivers[j]), times) for (_, j), g in noise[:_MOST_ROWS]]
    terms += [_TOO_LONG] * (len(noise) > _MOST_ROWS)
    right = " + ".join(terms).replace("+ -", "-") or "0"
    return rf"\mathrm{{d}}{formula(sde.state[i])} &= {right}"


def _event(event: Event) -> str:
    if event.rate is not None:
        trigger = text("at rate ") + _short(event.rate)
    elif event.at is None:
        trigger = text("when ") + _short(event.when)
    else:
        dates = [*map(_short, event.at[:4]), *[_TOO_LONG] * (len(event.at) > 4)]
        trigger = text("at time ") + ", ".join(dates)
    parts = [rf"{formula(x)} \to {_short(value)}" for x, value in event.changes[:_MOST_ROWS]]
    for mark in marks_in(event.new_values):
        values = list(map(_short, mark.parameters))
        if mark.law == FINITE:
            pairs = zip(values[::2], values[1::2], strict=True)
            values = [rf"{value}\colon {chance}" for value, chance in pairs]
        parts.append(rf"{formula(mark)} \sim {text(mark.law)}({', '.join(values)})")
    return rf"&{trigger}\colon\quad " + r",\quad ".join(parts)


def _boundary(sde: "SDE", x: sp.Symbol) -> str:
    verb = {"absorb": " is absorbed at ", "reflect": " is reflected at "}[sde.boundary[x]]
    ends = (formula(end) for end in sde.domain[x] if not end.is_infinite)
    return f"&{formula(x)}{text(verb)}{text(' and ').join(ends)}"
