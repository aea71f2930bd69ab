"""Poles of the drift that the noise can carry a path to, as in 1/(x − y), cot x or x/(x² − 1).

A denominator's zeros are found numerically, along each axis through a few points, and the drift is
probed beside them. That tells a pole from a removable 0/0 whatever the form of either.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice, pairwise

import sympy as sp

from ..model.fields import Field
from ..model.sde import SDE
from ..model.tables import TableValue
from ..symbolic.rewrites import QUOTIENTS
from ..symbolic.signs import sign_in
from ..symbolic.trees import symbols_in
from .ends import bounded
from .points import region, trial_points
from .shared_noise import loadings_of

_DECADES = sorted({*range(-9, 10), *(k / 6 for k in range(-12, 19))})  # finer at common sizes
_SCAN = [sign * 10.0**decade for decade in _DECADES for sign in (1, -1)]
_MOST_DENOMINATORS = 48  # ten particles in pairs; more would take minutes to compile
_MOST_ZEROS = 5  # of a periodic denominator: those nearest to 0 stand for the rest
_FAR, _NEAR = 1e-10, 1e-12  # the probes' distances from a zero, over its size
_SHRUNK = 1e-3  # of its change over a bracket: bisection leaves more only at a jump or a pole
_BOUNDED = 3  # a drift that grows less than this from the far probe to the near one has no pole
_SIMPLE = (80, 125)  # and one that grows about a hundredfold has a simple pole
_DIGITS = 60  # terms that cancel, as in coth x − 1/x, must leave some at the near probe
_ANY_TABLE = sp.Rational(7, 10)

_Line = Callable[[float], float]


@dataclass(frozen=True)
class Pole:
    """The drift holds residues / denominator."""

    denominator: sp.Expr
    residues: Field


@dataclass(frozen=True)
class SplitDrift:
    """The drift as its simple poles and the rest."""

    poles: tuple[Pole, ...]
    rest: tuple[sp.Expr, ...]
    complete: bool  # the rest has no pole within reach


@lru_cache(maxsize=16)
def split_drift(sde: SDE) -> SplitDrift:
    if not any(map(_denominators, sde.drift)):
        return SplitDrift((), tuple(sde.drift), True)
    terms = {x: _terms(b) for x, b in zip(sde.state, sde.drift, strict=True)}
    bases = {u for each in terms.values() for term in each for u in _denominators(term)}
    noisy = [u for u in bases if loadings_of(u, sde)]
    if len(noisy) > _MOST_DENOMINATORS:
        return SplitDrift((), tuple(sde.drift), all(sign_in(u, region(sde)) for u in noisy))
    growths = {u: _growths(u, sde) for u in noisy}
    infinite = {u for u, each in growths.items() if not all(g < _BOUNDED for g in each)}
    simple = {u for u in infinite if all(_SIMPLE[0] < g < _SIMPLE[1] for g in growths[u])}
    infinite |= {u for u in noisy if _is_squared_distance(u, sde)}
    residues: dict[sp.Expr, dict[sp.Symbol, sp.Expr]] = {}
    rest = dict(zip(sde.state, sde.drift, strict=True))
    for x, each in terms.items():
        for term in each:
            if (u := _simple_part(term, simple)) != 1:
                field = residues.setdefault(u, {})
                field[x] = field.get(x, 0) + term * u
                rest[x] = sp.Add(*(e for e in each if _simple_part(e, simple) == 1))
    left = {u for b in rest.values() for term in _terms(b) for u in _denominators(term)}
    poles = tuple(Pole(u, field) for u, field in residues.items())
    return SplitDrift(poles, tuple(rest.values()), infinite.isdisjoint(left))


def _terms(expr: sp.Expr) -> list[sp.Expr]:
    """Its summands, with sums of quotients multiplied out and cot u written as cos u / sin u."""
    found = []
    for term in sp.Add.make_args(expr):
        factors = [_as_quotient(factor) for factor in sp.Mul.make_args(term)]
        sums = [factor for factor in factors if factor.is_Add and _denominators(factor)]
        if len(sums) == 1:
            factors.remove(sums[0])
            found += [sp.Mul(*factors, inner) for inner in _terms(sums[0])]
        else:
            found.append(sp.Mul(*factors))
    return found


def _as_quotient(factor: sp.Expr) -> sp.Expr:
    base, exponent = factor.as_base_exp()
    if exponent.is_Integer and type(base) in QUOTIENTS:
        above, below = QUOTIENTS[type(base)](*base.args)
        return above**exponent / below**exponent
    if exponent.is_Integer and exponent < 0 and base.is_Add:  # x − y and 2y − 2x are one pole
        scale, base = base.primitive()
        sign = -1 if base.could_extract_minus_sign() else 1
        return (sign * scale) ** exponent * (sign * base) ** exponent
    return factor


def _denominators(expr: sp.Expr) -> set[sp.Expr]:
    bases = {power.base for power in expr.atoms(sp.Pow) if power.exp.is_negative}
    bases |= {QUOTIENTS[type(f)](*f.args)[1] for f in expr.atoms(*QUOTIENTS)}
    return {base.args[0] if isinstance(base, sp.Abs) else base for base in bases}


def _simple_part(term: sp.Expr, simple: set[sp.Expr]) -> sp.Expr:
    """The product of the simple denominators that the term is divided by once."""
    powers = (factor.as_base_exp() for factor in sp.Mul.make_args(term))
    return sp.Mul(*(base for base, exponent in powers if base in simple and exponent == -1))


def _is_squared_distance(u: sp.Expr, sde: SDE) -> bool:
    """Whether it is a sum such as x² + y², whose zero no line is likely to meet."""

    def may_vanish(term: sp.Expr) -> bool:
        moving = term.as_independent(*sde.state, as_Add=False)[1]
        return bool(moving.is_Pow and moving.exp.is_even and not moving.is_positive)

    return u.is_Add and all(map(may_vanish, u.args))


def _growths(u: sp.Expr, sde: SDE) -> list[float]:
    """How much the drift grows between the two probes, at each zero of u that has noise."""
    loads = loadings_of(u, sde)
    drifts = [b for b in sde.drift if any(u in _denominators(term) for term in _terms(b))]
    found = []
    for point in trial_points(sde, 1):
        for x in (x for x in sde.state if x in symbols_in(u)):
            low, high = (float(end.xreplace(point)) for end in region(sde)[x])
            if not (zeros := list(islice(_zeros(_along(u, x, point), low, high), _MOST_ZEROS))):
                continue
            noise = _along(sp.Add(*(load**2 for load in loads.values())), x, point)
            lines = [_along(b, x, point) for b in drifts]
            for zero in zeros:
                size = max(abs(zero), 1)
                sides = [s * size for s in (1, -1) if low < zero + s * size * _NEAR < high]
                if len(sides) == 1 and x in bounded(sde):  # an end's own law has charge of it
                    continue
                for side in sides:
                    far, near = zero + side * _FAR, zero + side * _NEAR
                    if noise(near) > noise(far) / _BOUNDED:
                        growth = max(_growth(line(far), line(near)) for line in lines)
                        # At an end, a drift that is steeper than a simple pole keeps paths away.
                        found += [growth] if len(sides) == 2 or growth < _SIMPLE[1] else []
            break
    return found


def _growth(far: float, near: float) -> float:
    """The factor by which the drift grows from the far probe to the near one.

    It is infinite where the drift cannot be evaluated, since nothing is then known.
    """
    if math.isnan(far + near):
        return math.inf
    return abs(near / far) if far else 0


def _zeros(line: _Line, low: float, high: float) -> Iterator[float]:
    """Where it changes sign in the closed interval, from 0 outwards."""
    ends = [end for end in (low, high) if math.isfinite(end)]
    beside = [end + side * _FAR * max(abs(end), 1) for end in ends for side in (1, -1)]
    scan = sorted([*beside, *(x for x in _SCAN if low < x < high)])
    brackets = pairwise(zip(scan, map(line, scan), strict=True))
    for (a, at_a), (b, at_b) in sorted(brackets, key=lambda pair: abs(pair[0][0])):
        if (at_a < 0 <= at_b) or (at_b < 0 <= at_a):
            for _ in range(60):
                middle = (a + b) / 2
                a, b = (middle, b) if (line(middle) < 0) == (at_a < 0) else (a, middle)
            if abs(line(a)) < _SHRUNK * abs(at_b - at_a):
                yield a


def _along(expr: sp.Expr, x: sp.Symbol, point: Mapping[sp.Symbol, sp.Expr]) -> _Line:
    """The expression as a function of x alone, which is NaN wherever it has no real value."""
    expr = expr.xreplace(dict.fromkeys(expr.atoms(TableValue), _ANY_TABLE))

    def line(at: float) -> float:
        try:
            return float(expr.xreplace({**point, x: sp.Float(at, _DIGITS)}))
        except (ArithmeticError, TypeError, ValueError):
            return math.nan

    return line
