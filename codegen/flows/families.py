"""Solve each coordinate of a field, given how the coordinates that it depends on move."""

from contextlib import suppress
from dataclasses import replace

import sympy as sp

from . import powers
from .observables import NO_FAMILY, Observables, Path
from .roots import Interval, exchange
from .scalar import scalar_flow
from .solution import FlowFamily, NoClosedForm, Solution
from .terms import ONE, Monomial, Terms, as_expr, is_natural, multiply, power, powers_of, split

_CLOCK = sp.Symbol("tau", real=True)


def coordinate_flow(
    x: sp.Symbol, block: tuple[sp.Symbol, ...], domain: Interval, system: Observables
) -> Solution:
    """The flow of x alone. Its `block` is the coordinates that both drive it and depend on it."""
    field = system.field[x]
    with suppress(NoClosedForm):
        return _driven(x, domain, system) if len(block) == 1 else _exchanged(x, block, system)
    if _is_multiple(x, field):
        if any(base == sp.log(x) for monomial in field for base, _ in monomial):
            paths = _regular(system.paths({power(sp.log(x)): sp.S.One}), block)
            return Solution({x: sp.exp(system.total(paths))}, (FlowFamily.LOG_LINEAR,))
        with suppress(NoClosedForm):
            rate = multiply(field, {power(x, sp.S.NegativeOne): sp.S.One}, system.keys)
            _regular(system.paths(rate), block)
            return Solution({x: x * sp.exp(system.integral(rate))}, (FlowFamily.GEOMETRIC,))
    paths = _regular(system.paths({power(x): sp.S.One}), block)
    return Solution({x: system.total(paths)}, (FlowFamily.LINEAR,))


def _regular(paths: list[Path], block: tuple[sp.Symbol, ...]) -> list[Path]:
    """The paths, unless the block is linear only in its own roots.

    That raises `NoClosedForm`, as nothing would notice the roots reach 0.
    """
    for path in paths:
        for base, exponent in path.source:
            if base.has(*block) and not is_natural(exponent):
                raise NoClosedForm(NO_FAMILY)
    return paths


def _is_multiple(x: sp.Expr, field: Terms) -> bool:
    """Whether the field vanishes at least linearly at x = 0, so that x keeps its sign."""
    exponents = [dict(monomial).get(x, sp.S.Zero) for monomial in field]
    return all(exponent.is_Rational and exponent >= 1 for exponent in exponents)


def _exchanged(x: sp.Symbol, block: tuple[sp.Symbol, ...], system: Observables) -> Solution:
    y, *others = (member for member in block if member != x)
    mine, theirs = system.field[x], system.field[y]
    if not others and len(mine) == 1 and mine.keys() == theirs.keys():
        ((monomial, rate),) = mine.items()
        ratio = -theirs[monomial] / rate
        if dict(monomial) == {x: sp.S.Half, y: sp.S.Half} and ratio.is_number and ratio > 0:
            return exchange(x, y, rate, ratio, system.theta)
    raise NoClosedForm(NO_FAMILY)


def _driven(x: sp.Symbol, domain: Interval, system: Observables) -> Solution:
    """The flow of a coordinate that does not act back on those that drive it."""
    parts = _separate(x, system)
    if parts.keys() <= {ONE}:
        return Solution({x: x + _integral(parts.get(ONE, {}), system)}, (FlowFamily.INTEGRAL,))
    if parts.keys() == {power(x)}:
        return Solution(
            {x: x * sp.exp(_integral(parts[power(x)], system))}, (FlowFamily.GEOMETRIC,)
        )
    if all(drive.keys() == {ONE} for drive in parts.values()):
        return scalar_flow(x, system.field[x], domain, system.theta)
    if (common := _common_speed(parts, system)) is not None:
        field, speed = common
        return _on_clock(scalar_flow(x, field, domain, _CLOCK), speed, system)
    rate = parts.pop(power(x), {ONE: sp.S.Zero})
    if rate.keys() == {ONE} and len(parts) == 1:
        ((monomial, drive),) = parts.items()
        if len(monomial) == 1 and monomial[0][0] == x and _keeps_sign(drive, system):
            c, a = 1 - monomial[0][1], rate[ONE]
            return powers.forced_bernoulli(x, c, a * system.theta, system.integral(drive, c * a))
    raise NoClosedForm(NO_FAMILY)


def _separate(x: sp.Symbol, system: Observables) -> dict[Monomial, Terms]:
    """The field of x as Σ (a monomial in x) × (terms in the other coordinates)."""
    parts: dict[Monomial, Terms] = {}
    for monomial, coefficient in system.field[x].items():
        own: list[tuple[sp.Expr, sp.Expr]] = []
        other: list[tuple[sp.Expr, sp.Expr]] = []
        for base, exponent in monomial:
            moving = (base.free_symbols | exponent.free_symbols) & system.keys
            if x in moving and len(moving) > 1:
                raise NoClosedForm(NO_FAMILY)
            (own if x in moving else other).append((base, exponent))
        parts.setdefault(tuple(own), {})[tuple(other)] = coefficient
    return parts


def _common_speed(parts: dict[Monomial, Terms], system: Observables) -> tuple[Terms, Terms] | None:
    """(f, g) such that the field is f(x)·g(the others)."""
    field, speed = {}, None
    for monomial, drive in parts.items():
        whole = sp.factor_terms(sp.Add(*(c * as_expr(m) for m, c in drive.items())))
        constant, shape = whole.as_independent(*system.keys, as_Add=False)
        speed = shape if speed is None else speed
        if shape not in (speed, -speed):
            return None
        field[monomial] = constant if shape == speed else -constant
    return field, split(speed, system.keys)


def _on_clock(flow: Solution, speed: Terms, system: Observables) -> Solution:
    """A flow in _CLOCK, run for the time ∫ speed."""
    now = {_CLOCK: _integral(speed, system)}
    turn = None
    if flow.limits and not _keeps_sign(speed, system):
        # A clock that turns back could cross a limit and return, so its extreme counts too.
        slope = system.derivative(speed)
        if system.derivative(slope):
            raise NoClosedForm("its speed may change sign, which could hide a singularity")
        first, change = (sp.Add(*(c * as_expr(m) for m, c in t.items())) for t in (speed, slope))
        turn = {_CLOCK: -(first**2) / (2 * change)}, first * (first + change * system.theta) < 0
    limits = []
    for limit in flow.limits:
        margin = limit.margin.xreplace(now)
        if turn is not None:
            if limit.end.has(_CLOCK):
                raise NoClosedForm("its speed may change sign, which could hide a singularity")
            least = sp.Min(margin, limit.margin.xreplace(turn[0]), evaluate=False)
            margin = sp.Piecewise((least, turn[1]), (margin, True))
        limits.append(replace(limit, margin=margin, end=limit.end.xreplace(now)))
    values = {x: value.xreplace(now) for x, value in flow.values.items()}
    return Solution(values, flow.families, tuple(limits))


def _keeps_sign(terms: Terms, system: Observables) -> bool:
    """Whether `terms` is sure not to change sign along the flow."""
    if not system.derivative(terms):
        return True
    if len(terms) > 1:
        return False
    (monomial,) = terms
    return all(
        base is sp.E
        or exponent.is_even
        or (exponent.is_Integer and base.is_nonnegative)
        or (base in system.keys and _is_multiple(base, system.field[base]))
        for base, exponent in monomial
    )


def _integral(terms: Terms, system: Observables) -> sp.Expr:
    """∫ terms along the flow, with the powers of a power-law coordinate, which are not linear."""
    linear, total = {}, []
    for monomial, coefficient in terms.items():
        if len(monomial) == 1 and monomial[0][0] in system.keys:
            ((y, exponent),) = monomial
            form = powers.as_bernoulli(powers_of(y, system.field[y]))
            if form is not None and not is_natural(exponent / form[0]):
                total.append(coefficient * powers.power_integral(y, exponent, form, system.theta))
                continue
        linear[monomial] = coefficient
    return sp.Add(system.integral(linear), *total)
