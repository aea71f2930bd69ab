"""The region that verdicts are about, and a fixed sequence of exact points inside it."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import chain
from random import Random

import sympy as sp

from ..model.expressions import exact
from ..model.sde import SDE, flowing
from ..symbolic.domain import Domain, implied_interval
from ..symbolic.enclosure import Enclosure, Point, Undefined
from ..symbolic.trees import symbols_in

_SCALES = [1, 1, 1, 10, sp.Rational(1, 10), 100, sp.Rational(1, 1000), 10**4, 10**9]


def coordinates(sde: SDE) -> tuple[sp.Symbol, ...]:
    return sde.state if sde.time is None else (*sde.state, sde.time)


def without_atoms(sde: SDE) -> tuple[sp.Symbol, ...]:
    """The coordinates whose single values a proof may pass over. A regime sits on such values."""
    if not sde.events:
        return coordinates(sde)
    held = {x for event in sde.events for x, _ in event.changes} | {*sde.state} - {*flowing(sde)}
    return tuple(x for x in coordinates(sde) if x not in held)


@lru_cache(maxsize=16)
def region(sde: SDE) -> Domain:
    """The domain of each coordinate, cut to x > 0 where a coefficient holds √x or log x."""
    domain = {x: sde.domain.get(x) or implied_interval(x) for x in coordinates(sde)}
    pending, seen = [*sde.drift, *sde.diffusion.todok().values()], set()
    while pending:
        node = pending.pop()
        if node in seen or isinstance(node, sp.Piecewise):
            continue
        seen.add(node)
        pending += node.args
        is_root = node.is_Pow and node.exp.is_Rational and not node.exp.is_Integer
        if (is_root or isinstance(node, sp.log)) and node.args[0] in domain:
            low, high = domain[node.args[0]]
            if low.is_extended_negative and high.is_extended_positive:
                domain[node.args[0]] = sp.S.Zero, high
    return domain


def default_point(sde: SDE) -> Iterator[Point]:
    """The model's own x0 and params, filled up with generic values, if that is inside."""
    given = {p: exact(sp.Float(sde.params[p])) for p in sde.parameters if p in sde.params}
    for point in points(sde, 1, fixed=given):
        start = {x: exact(value).xreplace(point) for x, value in sde.x0.items()}
        moved = {**point, **start}
        yield moved if is_inside(moved, region(sde)) else point


def points(
    sde: SDE,
    count: int,
    *,
    within: Domain | None = None,
    landmarks: Sequence[sp.Expr] = (),
    fixed: Point | None = None,
) -> Iterator[Point]:
    """Up to count points: the first of moderate size, later ones of all sizes and signs.

    `within` narrows some intervals. Later points also fall close to the `landmarks`.
    """
    random = Random(0)
    domain = region(sde)
    narrow = {**domain, **(within or {})}
    correlations = set().union(*map(symbols_in, set(sde.correlation.todok().values())))
    for attempt in range(count):
        point = dict(fixed or {})
        for x in (*sde.parameters, *domain):
            if x in point:
                continue
            low, high = narrow.get(x) or implied_interval(x)
            if x in correlations and x not in narrow and attempt % 3 < 2:
                # Small entries make the matrix diagonally dominant.
                limit = sp.Rational(1, 2 * len(sde.drivers))
                low, high = (-limit, high) if high == 0 else (sp.S.Zero, limit)
            # An interval that waits on a parameter not yet drawn is left to the check below.
            low, high = low.xreplace(point), high.xreplace(point)
            point[x] = _draw(x, low, high, random, attempt, landmarks)
        if is_inside(point, domain) and all(_respects(p, point[p]) for p in sde.parameters):
            yield point


def _draw(
    x: sp.Symbol,
    low: sp.Expr,
    high: sp.Expr,
    random: Random,
    attempt: int,
    landmarks: Sequence[sp.Expr],
) -> sp.Expr:
    # Only Random.random is promised to give the same numbers in every Python version.
    def pick(options: Sequence[sp.Expr]) -> sp.Expr:
        return options[int(random.random() * len(options))]

    unit = sp.Rational(101 + 2 * int(random.random() * 400), 1000)
    scale, side = (pick(_SCALES), pick([1, -1])) if attempt > 1 else (1, 1)
    if x.is_integer:
        whole = 2 + int(unit * 6)
        whole += int(bool(x.is_even and whole % 2 or x.is_odd and not whole % 2))
        return sp.Integer(-whole if high == 0 else whole)
    if not (low.is_comparable and high.is_comparable):
        return unit
    if attempt > 1 and landmarks and random.random() < 0.4:
        near = pick([1, -1]) * pick(landmarks) + side * unit / pick([1, 1000, 10**9])
        if low < near < high:
            return near
    if low.is_finite and high.is_finite:
        share = unit / max(scale, 1)
        return low + (high - low) * (share if side > 0 else 1 - share)
    if low.is_finite:
        return low + unit * scale
    return high - unit * scale if high.is_finite else side * unit * scale


def _respects(symbol: sp.Symbol, value: sp.Expr) -> bool:
    """Whether a value fits a parameter's assumptions, where a sign allows 0."""
    if value == 0 and (symbol.is_positive or symbol.is_negative):
        return True
    facts = symbol.assumptions0.items()
    return all(getattr(value, f"is_{fact}") == truth for fact, truth in facts)


def is_inside(point: Point, domain: Domain) -> bool:
    at = Enclosure(point)
    try:
        return all(
            (low == -sp.oo or at.sign(point[x] - low) == 1)
            and (high == sp.oo or at.sign(high - point[x]) == 1)
            for x, (low, high) in domain.items()
        )
    except Undefined:
        return False


def trial_points(sde: SDE, count: int) -> Iterator[Point]:
    """The model's own point, and then up to so many others."""
    return chain(default_point(sde), points(sde, count))
