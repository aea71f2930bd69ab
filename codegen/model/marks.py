"""Marks: the random sizes of jumps, taken from `sympy.stats` and written in standard draws."""

import sys
from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple

import sympy as sp
from sympy.core.symbol import Str

from .errors import ModelError
from .laws.conditioned import truncation_of
from .laws.discrete import MOST_OUTCOMES
from .laws.table import FINITE, LAWS, NAMED
from .laws.truncated import ABOVE, BELOW, BETWEEN, FAMILIES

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
        kind, parameters = truncation_of(name, variable.pspace)
        return Mark(Str(name), Str(kind), *map(with_marks, parameters))
    if _kind_of(law) == "Compound":  # its parameters are random too
        law = law.args[0]
    if (kind := _kind_of(law)) == "Binomial":
        if (law.succ, law.fail) == (1, 0):
            return Mark(Str(name), Str(kind), with_marks(law.n), with_marks(law.p))
    elif kind in NAMED:
        return Mark(Str(name), Str(kind), *map(with_marks, law.args))
    if 0 < len(outcomes := _outcomes(law)) <= MOST_OUTCOMES:
        pairs = sorted(outcomes, key=lambda pair: sp.default_sort_key(pair[0]))
        return Mark(Str(name), Str(FINITE), *(with_marks(sp.S(e)) for pair in pairs for e in pair))
    if kind == "Binomial":
        raise ModelError(
            f"{name} has a large or variable count, so its trials must give 1 and 0. Write it as "
            "n * fail + (succ - fail) * Binomial(name, n, p)."
        )
    raise ModelError(
        f"The law of {name}, {kind}, cannot be drawn. Use {', '.join(NAMED)}, or a finite law of "
        f"at most {MOST_OUTCOMES} outcomes, or write it as an expression of those."
    )


def truncated(variable: sp.Expr, low: Any = -sp.oo, high: Any = sp.oo) -> Mark:
    """The random variable, given that it lies between two bounds, which may be any expressions.

    `sympy.stats.given` does the same, but fails wherever it cannot order the bounds.

    >>> from sympy.stats import Normal
    >>> truncated(Normal("X", 0, 1), *sp.symbols("a b", real=True)).description
    'X ~ NormalBetween(0, 1, a, b)'
    """
    mark, low, high = with_marks(variable), *(with_marks(sp.S(end)) for end in (low, high))
    if not (isinstance(mark, Mark) and mark.law in FAMILIES):
        raise ModelError(
            f"{variable} cannot be truncated. It must be one random variable, whose law is one of "
            f"{', '.join(FAMILIES)}."
        )
    if not (bounds := [low] * (low != -sp.oo) + [high] * (high != sp.oo)):
        return mark
    side = BETWEEN if len(bounds) == 2 else ABOVE if high == sp.oo else BELOW
    return Mark(mark.args[0], Str(mark.law + side), *mark.parameters, *bounds)


def _has_few_outcomes(trials: sp.Expr) -> bool:
    return bool(trials.is_Integer and 0 <= trials < MOST_OUTCOMES)


def as_listed(mark: Mark) -> Mark:
    """The mark as it is drawn: a binomial of few outcomes is a finite law, which is faster."""
    if mark.law != "Binomial" or not _has_few_outcomes(mark.parameters[0]):
        return mark
    n, p = mark.parameters
    pairs = ((k, sp.binomial(n, k) * p**k * (1 - p) ** (n - k)) for k in range(n + 1))
    return Mark(mark.args[0], Str(FINITE), *(sp.S(e) for pair in pairs for e in pair))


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
    if _kind_of(law) == "Binomial":
        counts = range(law.n + 1 if _has_few_outcomes(law.n) else 0)
        return [(k * law.succ + (law.n - k) * law.fail, law.pmf(k)) for k in counts]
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
        listed = as_listed(mark)
        law, parameters = LAWS[listed.law], [e.xreplace(values) for e in listed.parameters]
        if law.from_normal:
            normals.append(draw := sp.Symbol(f"normal {len(normals) + 1} ", real=True))
        else:
            uniforms.append(draw := sp.Symbol(f"uniform {len(uniforms) + 1} ", positive=True))
        values[mark] = law.value(draw, *parameters)
        limits += [_Limit(e, True) for e in law.positive(*parameters)]
        limits += [_Limit(e, False) for e in law.nonnegative(*parameters)]
    return Draws(values, tuple(limits), tuple(normals), tuple(uniforms))
