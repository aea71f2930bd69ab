"""Coefficients that are infinite at one time, as 1/√t is at 0 and a bridge's (b − x)/(T − t) at T.

They are rewritten so that no scheme reads them at that time. An integrable power or a logarithm
becomes its mean over the step, and a pole is read at mid-step. Far from that time nothing changes.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass
from typing import Any

import mpmath as mp
import sympy as sp

from ..model.fields import Field
from ..symbolic.building import substituted
from ..symbolic.derivatives import derivative
from ..symbolic.removable import open_divisors, removals, spelled_out, vanishes, zeros
from ..symbolic.special import Special, size
from ..symbolic.trees import symbols_in
from .pieces import MIDSTEP

STEP = sp.Symbol("h (step)", real=True)

ON_GRID = sp.Rational(1, 10**6)
"""A time this close to a grid point, in steps, is on it: the clock's rounding after 10⁹ steps."""

_AVERAGED = 32  # steps; further off, the trapezoid rule errs by under 1e-4 of what it would nearby


class OffPole(Special):
    """The time t, or the mid-step m if the distance u is 0 beside its change c over the step."""

    nargs = 4

    @staticmethod
    def exact(*args: Any) -> Any:
        return args[0]

    def formula(self) -> sp.Expr:
        t, m, u, c = self.args
        return sp.Piecewise((m, size(u) < ON_GRID * size(c)), (t, True))


class StepPower(Special):
    """uᵖ. For −1 < p < 0, near u = 0, its mean while u goes from a to b."""

    nargs = 4

    @staticmethod
    def exact(*args: Any) -> Any:
        return args[0] ** args[3]

    def formula(self) -> sp.Expr:
        u, a, b, p = self.args
        low, high, width = sp.Min(a, b), sp.Max(a, b), size(a - b)
        rise = high ** (p + 1) - sp.Piecewise((0, low < ON_GRID * width), (low ** (p + 1), True))
        return sp.Piecewise(
            (rise / (p + 1) / width, (p > -1) & (p < 0) & _is_near(low, width)),
            (high**p / 2**p, (p <= -1) & (size(u) < ON_GRID * width)),
            (0, (p > 0) & (u < 0) & (u > -ON_GRID * width)),  # past its end by rounding
            (u**p, True),
        )


class StepLog(Special):
    """log u. Near u = 0, its mean while u goes from a to b."""

    nargs = 3

    @staticmethod
    def exact(*args: Any) -> Any:
        return mp.log(args[0])

    def formula(self) -> sp.Expr:
        u, a, b = self.args
        low, high, width = sp.Min(a, b), sp.Max(a, b), size(a - b)
        below = sp.Piecewise((0, low < ON_GRID * width), (low * sp.log(low), True))
        mean = (high * sp.log(high) - below) / width - 1
        return sp.Piecewise((mean, _is_near(low, width)), (sp.log(u), True))


def _is_near(low: sp.Expr, width: sp.Expr) -> sp.Basic:
    return (low > -ON_GRID * width) & (low < _AVERAGED * width)


@dataclass(frozen=True)
class TimePole:
    """The terms of the drift that cannot be integrated up to the time at which `distance` is 0."""

    distance: sp.Expr
    terms: Field


def time_poles(drift: Field, t: sp.Symbol) -> tuple[TimePole, ...]:
    """`drift` has a component, if only 0, for every coordinate."""
    poles = []
    for distance in _distances(sp.Tuple(*drift.values()), t, drift):
        terms = {x: _polar(b, distance, t, drift) for x, b in drift.items()}
        if terms := {x: term for x, term in terms.items() if term != 0}:
            poles.append(TimePole(distance, terms))
    return tuple(poles)


def at_ends(expr: sp.Expr, t: sp.Symbol) -> tuple[sp.Expr, sp.Expr]:
    """Its values where the step starts and ends."""
    return substituted(expr, {t: MIDSTEP - STEP / 2}), substituted(expr, {t: MIDSTEP + STEP / 2})


def step_averaged(
    expr: sp.Basic, t: sp.Symbol, moving: Collection[sp.Symbol], moment: int = 1
) -> sp.Expr:
    """The expression with roots and logarithms of time averaged over the step.

    Noise needs the mean square: `moment` 2.
    """
    if t not in symbols_in(expr) or not expr.args:
        return expr
    kept = {p for zero, found in removals(expr).items() if t in zero.symbols for p in found.parts}
    if symbols_in(expr).isdisjoint(moving) and _is_weakly_singular(expr, t):
        u = expr.args[0]
        (a, b), middle = at_ends(u, t), u.xreplace({t: MIDSTEP})
        spans = [(a, middle), (middle, b)] if derivative(u, t).has(t) else [(a, b)]
        if isinstance(expr, sp.log):
            return sp.Add(*(StepLog(u, *span) for span in spans)) / len(spans)
        mean = sp.Add(*(StepPower(u, *span, moment * expr.exp) for span in spans)) / len(spans)
        if moment == 1:
            return mean
        if expr.exp.is_positive:
            return StepPower(u, a, b, expr.exp)
        # Where the square cannot be integrated the noise stays as it is, and infinite.
        return sp.Piecewise((sp.sqrt(mean), 2 * expr.exp > -1), (expr, True))
    args = [arg if arg in kept else step_averaged(arg, t, moving, moment) for arg in expr.args]
    return expr if tuple(args) == expr.args else expr.func(*args)


def _is_weakly_singular(expr: sp.Basic, t: sp.Symbol) -> bool:
    """A logarithm, or a power that is not whole, of something that has a simple zero in time."""
    if expr.is_Pow:
        base, power = expr.args
        if power.is_integer or t in symbols_in(power) or (power + 1).is_negative:
            return False
        if power.is_positive and _from_zero_on(base, t).is_nonnegative:
            return False
    elif not isinstance(expr, sp.log):
        return False
    base = expr.args[0]
    found = [zero for zero in zeros(base) if _may_reach_zero(zero.pivot - zero.root, t)]
    return bool(found) and not any(vanishes(derivative(base, t), zero) for zero in found)


def _from_zero_on(expr: sp.Expr, t: sp.Symbol) -> sp.Expr:
    return substituted(expr, {t: sp.Dummy(nonnegative=True)})


def _may_reach_zero(distance: sp.Expr, t: sp.Symbol) -> bool:
    return t in symbols_in(distance) and not _from_zero_on(distance, t).is_nonzero


def off_poles(expr: sp.Expr, t: sp.Symbol, moving: Collection[sp.Symbol]) -> sp.Expr:
    time = t
    for distance in _distances(expr, t, moving):
        if _polar(expr, distance, t, moving) != 0 or expr.atoms(sp.Function):
            start, end = at_ends(distance, t)
            time = OffPole(time, MIDSTEP, distance, end - start)
    return substituted(expr, {t: time} | {mean: mean for mean in expr.atoms(StepPower, StepLog)})


def _distances(expr: sp.Basic, t: sp.Symbol, moving: Collection[sp.Symbol]) -> list[sp.Expr]:
    """Functions of time at whose zeros some part of expr is infinite."""
    found = (
        distance if derivative(distance, t).is_negative is not True else -distance
        for distance in _all_distances(expr, t)
        if symbols_in(distance).isdisjoint(moving) and _may_reach_zero(distance, t)
    )
    return list(dict.fromkeys(found))


def _all_distances(expr: sp.Basic, t: sp.Symbol, is_whole: bool = True) -> Iterator[sp.Expr]:
    if t not in symbols_in(expr) or isinstance(expr, StepPower | StepLog):
        return
    expr = spelled_out(expr)
    if is_whole and isinstance(expr, sp.Expr):
        yield from (zero.pivot - zero.root for _, zero in open_divisors(expr))
    if expr.is_Pow and not expr.exp.is_nonnegative:
        if isinstance(expr.base, sp.sin | sp.cos):
            yield expr.base
        if not expr.exp.is_Number:
            yield from (zero.pivot - zero.root for zero in zeros(expr.base))
    is_arithmetic = expr.is_Add or expr.is_Mul or (expr.is_Pow and expr.exp.is_positive)
    for arg in expr.args:
        yield from _all_distances(arg, t, is_whole=not is_arithmetic)


def _polar(
    expr: sp.Expr, distance: sp.Expr, t: sp.Symbol, moving: Collection[sp.Symbol]
) -> sp.Expr:
    """The terms of expr that grow at least like 1/distance."""
    if distance not in _distances(expr, t, moving):
        return sp.S.Zero
    expr = spelled_out(expr)
    if expr.is_Add:
        return sp.Add(*(_polar(term, distance, t, moving) for term in expr.args))
    if isinstance(expr, sp.Piecewise):
        return sp.Piecewise(*((_polar(e, distance, t, moving), where) for e, where in expr.args))
    if expr.is_Pow and t not in symbols_in(expr.exp):
        if expr.exp.is_positive:
            return expr if _polar(expr.base, distance, t, moving) != 0 else sp.S.Zero
        is_zero = expr.base == distance or distance in _distances(1 / expr.base, t, moving)
        return sp.Piecewise((expr, expr.exp <= -1), (0, True)) if is_zero else sp.S.Zero
    if expr.is_Mul:
        for i, factor in enumerate(expr.args):
            if (part := _polar(factor, distance, t, moving)) != 0:
                return sp.Mul(*expr.args[:i], part, *expr.args[i + 1 :])
    return sp.S.Zero
