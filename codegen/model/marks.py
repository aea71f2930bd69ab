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
_DRAWN_PROCESSES = ("WienerProcess", "BernoulliProcess")  # of which a value has a law that we draw
_ANY_TIME = "(.)"
_AS_INCREMENTS = (
    "Write it in those, as in Normal('Z', 0, sqrt(b - a)) for W(b) - W(a); for Brownian noise, use "
    "nvsde.wiener."
)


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
    """The value with a `Mark` in place of each random variable. It never imports `sympy.stats`."""
    random = sys.modules.get("sympy.stats.rv")
    if random is None or not isinstance(value, sp.Basic):
        return value
    found, walk = {}, sp.preorder_traversal(value)
    for node in walk:
        if type(node) is random.RandomSymbol or _process_of(node) in _DRAWN_PROCESSES:
            found[node] = _mark_for(node)
            walk.skip()
        elif isinstance(node, random.RandomSymbol):
            raise ModelError(
                f"{node} is a value of a stochastic process, or a random vector or matrix, but "
                f"random variables are drawn independently. {_AS_INCREMENTS}"
            )
        elif str(type(node).__module__).startswith("sympy.stats."):  # a Function's may be None
            raise ModelError(
                f"{type(node).__name__}(...) of sympy.stats is unevaluated, and the random "
                "variables in it would be drawn. Write its value, or have SymPy work that out: "
                "by .doit(), or by E, P, variance and covariance."
            )
    if len(set(marks := list(found.values()))) < len(marks):  # their symbols' assumptions differ
        twice = max(marks, key=marks.count)
        raise ModelError(f"Two different random variables have one name: {twice}. Rename one.")
    marks_in(marks)  # it refuses different laws under one name
    return value.xreplace(found) if found else value


def _mark_for(variable: Any) -> Mark:
    name, law = _name_of(variable.symbol), getattr(variable.pspace, "distribution", None)
    if _process_of(variable) == "WienerProcess":  # its values depend, so they share a name
        name = f"{variable.pspace.process.symbol}{_ANY_TIME}"
    if law is None:
        raise ModelError(
            f"{name} has no law of its own: it is conditioned on something, or was given none. "
            "Write it as an expression of plain random variables, such as Abs(Normal('Z', 0, 1))."
        )
    if _kind_of(law) == "Compound":  # its parameters are random too
        law = law.args[0]
    if (kind := _kind_of(law)) in LAWS:
        return Mark(Str(name), Str(kind), *map(with_marks, law.args))
    if 0 < len(outcomes := _outcomes(law)) <= _MOST_OUTCOMES:
        pairs = sorted(outcomes, key=lambda pair: sp.default_sort_key(pair[0]))
        return Mark(Str(name), Str(FINITE), *(with_marks(sp.S(e)) for pair in pairs for e in pair))
    raise ModelError(
        f"The law of {name}, {kind}, cannot be drawn. Use {', '.join(LAWS)}, or a finite law of "
        f"at most {_MOST_OUTCOMES} outcomes, or write it as an expression of those."
    )


def _name_of(symbol: sp.Symbol) -> str:
    """The name of the random variable that has this symbol.

    Dummies of one name are different symbols, so they name independent variables.
    """
    return f"{symbol}_{symbol.dummy_index}" if symbol.is_Dummy else str(symbol)


def _process_of(node: sp.Basic) -> str:
    """The kind of stochastic process that this is a value of, if any."""
    return type(getattr(getattr(node, "pspace", None), "process", None)).__name__


def _kind_of(law: Any) -> str:
    return type(law).__name__.removesuffix("Distribution")


def _outcomes(law: Any) -> list[tuple[Any, Any]]:
    """List a finite law's outcomes with their chances; none for any other law.

    The outcomes of trials may coincide, and SymPy's `dict` then loses or miscounts their chances.
    """
    if _kind_of(law) == "Bernoulli":
        return [(law.succ, law.p), (law.fail, 1 - law.p)]
    if _kind_of(law) == "Binomial" and law.n.is_Integer:
        return [(k * law.succ + (law.n - k) * law.fail, law.pmf(k)) for k in range(law.n + 1)]
    chances = getattr(law, "dict", None)
    return list(chances.items()) if isinstance(chances, Mapping | sp.Dict) else []


def marks_in(exprs: Iterable[sp.Basic]) -> list[Mark]:
    """The marks in these expressions: by name, but each after those that its law reads."""
    found = set().union(*(e.atoms(Mark) for e in exprs))
    marks = sorted(found, key=lambda mark: (len(mark.atoms(Mark)), mark.label))
    labels = [mark.label for mark in marks]
    if any(labels.count(label) > 1 and label.endswith(_ANY_TIME) for label in labels):
        raise ModelError(
            "Two values of one stochastic process depend on each other, but random variables are "
            f"drawn independently. {_AS_INCREMENTS}"
        )
    if twice := [mark.description for mark in marks if labels.count(mark.label) > 1]:
        raise ModelError(
            f"Two different random variables have one name: {twice[0]} and {twice[1]}. Rename one."
        )
    return marks


class _Limit(NamedTuple):
    """A bound that a law's parameter must keep.

    It is no SymPy inequality, which would be settled for a positive symbol that may be 0.
    """

    value: sp.Expr
    strict: bool  # it must be positive, and otherwise not negative


class Draws(NamedTuple):
    """Marks in terms of independent standard draws."""

    values: Mapping[Mark, sp.Expr]
    limits: tuple[_Limit, ...]  # on the laws' parameters
    normals: tuple[sp.Symbol, ...]
    uniforms: tuple[sp.Symbol, ...]


def drawn(exprs: Iterable[sp.Basic]) -> Draws:
    """The marks in these expressions, in terms of independent standard draws."""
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
