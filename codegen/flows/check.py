"""Check a closed form against its differential equation, in high precision at seeded points."""

import operator
import random
from collections.abc import Callable
from typing import Any

import mpmath as mp
import sympy as sp

from ..symbolic.special import Special
from .solution import Solution
from .template import Template

Point = dict[sp.Basic, Any]

_POINTS, _ATTEMPTS = 3, 60
_DIGITS, _STEP, _TOLERANCE = 45, 1e-22, 1e-14
_OPERATIONS: dict[type, Callable[..., Any]] = {
    sp.Add: lambda *terms: mp.fsum(terms),
    sp.Mul: lambda *factors: mp.fprod(factors),
    sp.Pow: operator.pow,
    sp.Abs: abs,
    sp.Max: max,
    sp.Min: min,
    sp.StrictLessThan: operator.lt,
    sp.LessThan: operator.le,
    sp.StrictGreaterThan: operator.gt,
    sp.GreaterThan: operator.ge,
    sp.And: lambda *conditions: all(conditions),
    sp.Or: lambda *conditions: any(conditions),
    **{f: getattr(mp, f.__name__) for f in (sp.exp, sp.log, sp.sin, sp.cos, sp.sinh, sp.cosh)},
    sp.atan: mp.atan,
    sp.sign: mp.sign,
}


def is_flow(solution: Solution, template: Template, theta: sp.Symbol) -> bool:
    """Whether the solution starts at x and moves along the field, at several sample points."""
    ends = [end for interval in template.domains for end in interval]
    symbols = sp.Tuple(*template.components, *ends).free_symbols - set(template.keys)
    constants = sorted(symbols, key=str)
    generator, passed = random.Random(0), 0
    with mp.workdps(_DIGITS):
        for attempt in range(_ATTEMPTS):
            try:
                point = _sample(template, constants, attempt, generator)
                speeds = [_value(component, dict(point)) for component in template.components]
                # The time shrinks until the flow exists, unless it lasts no time at all.
                time = mp.mpf(-0.3 if passed == 1 and not theta.is_nonnegative else 0.4)
                time /= max(1, *(abs(speed) / 4 for speed in speeds))
                while not _exists(solution, point | {theta: time}):
                    time /= 4
                    if abs(time) < 1e-4:
                        raise ArithmeticError
            except ArithmeticError:
                continue
            if not _holds(solution, template, point, theta, time):
                return False
            passed += 1
            if passed == _POINTS:
                return True
    return False


def _sample(
    template: Template, constants: list[sp.Symbol], attempt: int, generator: random.Random
) -> Point:
    """A random point at which to check a flow.

    Signs that are not known are all positive at the first attempt, then all negative, then random.
    """

    def draw(symbol: sp.Symbol) -> Any:
        flip = attempt == 1 or (attempt > 1 and generator.random() < 1 / (1 + attempt % 8))
        negative = symbol.is_nonpositive or (flip and not symbol.is_nonnegative)
        size = mp.mpf(generator.uniform(0.2, 0.9)) * (3 if attempt % 3 == 2 else 1)
        return -size if negative else size

    point = {symbol: draw(symbol) for symbol in constants}
    for x, interval in zip(template.keys, template.domains, strict=True):
        low, high = (None if end.is_infinite else _value(end, dict(point)) for end in interval)
        if low is None:
            point[x] = draw(x) if high is None else high - abs(draw(x))
        elif high is None:
            point[x] = low + abs(draw(x))
        elif low < high:
            point[x] = low + (high - low) * generator.uniform(0.2, 0.8)
        else:
            raise ArithmeticError
    return point


def _exists(solution: Solution, point: Point) -> bool:
    return all(_value(limit.margin, point) > 0 for limit in solution.limits)


def _holds(
    solution: Solution, template: Template, point: Point, theta: sp.Symbol, time: Any
) -> bool:
    def state(at: Any) -> Point:
        known = point | {theta: at}
        return {x: _value(solution.values[x], known) for x in template.keys}

    try:
        start, here, next_to = state(mp.mpf(0)), state(time), state(time + _STEP)
        moved = point | here
        for x, component in zip(template.keys, template.components, strict=True):
            speed = _value(component, moved)
            errors = start[x] - point[x], (next_to[x] - here[x]) / _STEP - speed
            if not all(abs(e) <= _TOLERANCE * (1 + abs(speed) + abs(here[x])) for e in errors):
                return False
    except ArithmeticError:
        return False
    return True


def _value(expr: sp.Basic, known: Point) -> Any:
    """The real value of `expr`, which is added to `known` with those of its parts."""
    if expr in known:
        return known[expr]
    if expr.is_Rational:
        value = mp.mpf(expr.p) / expr.q
    elif expr.is_NumberSymbol:
        value = mp.mpf(expr.evalf(_DIGITS)._mpf_)
    elif isinstance(expr, sp.Piecewise):
        value = _value(next(e for e, c in expr.args if c is sp.true or _value(c, known)), known)
    elif isinstance(expr, Special):
        args = [a for arg in expr.args for a in (arg if isinstance(arg, sp.Tuple) else [arg])]
        value = expr.exact(*(_value(arg, known) for arg in args))
    elif expr.func in _OPERATIONS:
        value = _OPERATIONS[expr.func](*(_value(arg, known) for arg in expr.args))
    else:
        raise ArithmeticError
    if isinstance(value, mp.mpc):
        raise ArithmeticError
    known[expr] = value
    return value
