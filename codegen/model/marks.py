"""Marks: the random sizes of jumps, taken from `sympy.stats` and written in standard draws."""

import sys
from collections.abc import Callable, Iterable, Mapping
from itertools import accumulate
from typing import Any, NamedTuple

import sympy as sp
from sympy.core.symbol import Str

from .errors import ModelError

FINITE = "finite"
_MOST_OUTCOMES = 256  # each costs a comparison at every jump
_ROUNDING = sp.Rational(1, 10**9)  # by which chances typed as floats may miss a total of 1


class Mark(sp.Expr):
    """Mark(name, law, *parameters). A finite law lists each outcome and then its chance.

    A variable of `sympy.stats` hides its parameters from `free_symbols` and from substitution.
    """

    is_commutative = True
    is_real = True
    is_number = False

    @property
    def label(self) -> str:
        return str(self.args[0].name)

    @property
    def law(self) -> str:
        return str(self.args[1].name)

    @property
    def parameters(self) -> tuple[sp.Expr, ...]:
        return tuple(self.args[2:])

    @property
    def description(self) -> str:
        if self.law != FINITE:
            return f"{self.label} ~ {self.law}({', '.join(map(str, self.parameters))})"
        pairs = zip(self.parameters[::2], self.parameters[1::2], strict=True)
        return f"{self.label} ~ {{{', '.join(f'{value}: {chance}' for value, chance in pairs)}}}"

    def _sympystr(self, printer: Any) -> str:
        return self.label

    def _latex(self, printer: Any) -> str:
        return str(printer._print(sp.Symbol(self.label)))


class _Law(NamedTuple):
    value: Callable[..., sp.Expr]  # of the draw and the parameters
    positive: Callable[..., list[sp.Expr]] = lambda *_: []  # what must be, of the parameters
    nonnegative: Callable[..., list[sp.Expr]] = lambda *_: []
    from_normal: bool = False  # the draw is a standard normal, and otherwise uniform on (0, 1)


def _laplace(u: sp.Expr, centre: sp.Expr, scale: sp.Expr) -> sp.Expr:
    standard = sp.Piecewise((sp.log(2 * u), 2 * u < 1), (-sp.log(2 - 2 * u), True))
    return centre + scale * standard


def _geometric(u: sp.Expr, p: sp.Expr) -> sp.Expr:
    return sp.Piecewise((1 + sp.floor(sp.log(u) / sp.log(1 - p)), p < 1), (1, True))


def _one_of(u: sp.Expr, *pairs: sp.Expr) -> sp.Expr:
    *others, last = pairs[::2]
    below = (u < total for total in accumulate(pairs[1::2]))
    return sp.Piecewise(*zip(others, below, strict=False), (last, True))


def _chances(*pairs: sp.Expr) -> list[sp.Expr]:
    return [*(p + _ROUNDING for p in pairs[1::2]), _ROUNDING - abs(1 - sp.Add(*pairs[1::2]))]


_FINITE = _Law(_one_of, nonnegative=_chances)

# By SymPy's names, with the parameters in its order.
LAWS: Mapping[str, _Law] = {
    "Normal": _Law(lambda z, m, s: m + s * z, nonnegative=lambda m, s: [s], from_normal=True),
    "LogNormal": _Law(
        lambda z, m, s: sp.exp(m + s * z), nonnegative=lambda m, s: [s], from_normal=True
    ),
    "Exponential": _Law(lambda u, rate: -sp.log(u) / rate, lambda rate: [rate]),
    "Uniform": _Law(lambda u, a, b: a + (b - a) * u, nonnegative=lambda a, b: [b - a]),
    "Laplace": _Law(_laplace, nonnegative=lambda centre, scale: [scale]),
    "Geometric": _Law(_geometric, lambda p: [p], lambda p: [1 - p]),
    "Pareto": _Law(lambda u, least, k: least * u ** (-1 / k), lambda least, k: [least, k]),
    "Weibull": _Law(lambda u, a, k: a * (-sp.log(u)) ** (1 / k), lambda a, k: [a, k]),
}


def with_marks(value: Any) -> Any:
    """With a `Mark` in place of each random variable. It never imports `sympy.stats`."""
    random = sys.modules.get("sympy.stats.rv")
    if random is None or not isinstance(value, sp.Basic):
        return value
    found, walk = {}, sp.preorder_traversal(value)
    for node in walk:
        if isinstance(node, random.RandomSymbol):
            found[node] = _mark_for(node)
            walk.skip()
    return value.xreplace(found) if found else value


def _mark_for(variable: Any) -> Mark:
    name, law = str(variable.symbol), getattr(variable.pspace, "distribution", variable.pspace)
    kind = type(law).__name__.removesuffix("Distribution")
    if kind == "Compound":  # its parameters are random too
        law = law.args[0]
        kind = type(law).__name__.removesuffix("Distribution")
    if kind in LAWS:
        return Mark(Str(name), Str(kind), *map(with_marks, law.args))
    outcomes = getattr(law, "dict", None)
    if isinstance(outcomes, Mapping | sp.Dict) and len(outcomes) <= _MOST_OUTCOMES:
        pairs = sorted(outcomes.items(), key=lambda pair: sp.default_sort_key(pair[0]))
        return Mark(Str(name), Str(FINITE), *(with_marks(sp.S(e)) for pair in pairs for e in pair))
    raise ModelError(
        f"The law of {name}, {kind}, cannot be drawn. Use {', '.join(LAWS)}, or a finite law of "
        f"at most {_MOST_OUTCOMES} outcomes, or write it as an expression of those."
    )


def marks_in(exprs: Iterable[sp.Basic]) -> list[Mark]:
    """By name, each after those that its law reads."""
    found = set().union(*(e.atoms(Mark) for e in exprs))
    marks = sorted(found, key=lambda mark: (len(mark.atoms(Mark)), mark.label))
    labels = [mark.label for mark in marks]
    if twice := [mark.description for mark in marks if labels.count(mark.label) > 1]:
        raise ModelError(
            f"Two different random variables have one name: {twice[0]} and {twice[1]}. Rename one."
        )
    return marks


class _Limit(NamedTuple):
    """It is no SymPy inequality, which would be settled for a positive symbol that may be 0."""

    value: sp.Expr
    strict: bool  # it must be positive, and otherwise not negative


class Draws(NamedTuple):
    """Marks in terms of independent standard draws."""

    values: Mapping[Mark, sp.Expr]
    limits: tuple[_Limit, ...]  # on the laws' parameters
    normals: tuple[sp.Symbol, ...]
    uniforms: tuple[sp.Symbol, ...]


def drawn(exprs: Iterable[sp.Basic]) -> Draws:
    """Of the marks in these expressions."""
    values, limits = dict[Mark, sp.Expr](), list[_Limit]()
    normals, uniforms = list[sp.Symbol](), list[sp.Symbol]()
    for mark in marks_in(exprs):
        law, parameters = LAWS.get(mark.law, _FINITE), [e.xreplace(values) for e in mark.parameters]
        if law.from_normal:
            normals.append(draw := sp.Symbol(f"normal {len(normals) + 1} ", real=True))
        else:
            uniforms.append(draw := sp.Symbol(f"uniform {len(uniforms) + 1} ", positive=True))
        values[mark] = law.value(draw, *parameters)
        limits += [_Limit(e, True) for e in law.positive(*parameters)]
        limits += [_Limit(e, False) for e in law.nonnegative(*parameters)]
    return Draws(values, tuple(limits), tuple(normals), tuple(uniforms))
