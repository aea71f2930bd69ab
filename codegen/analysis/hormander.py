"""Hörmander's condition: the Brownian fields and their brackets span the state space everywhere.

Brackets are taken with one another and with the drift. The condition gives a smooth density.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, combinations, count, product

import sympy as sp
from sympy.core.function import AppliedUndef

from ..flows.brackets import tidy_bracket
from ..model.expressions import listing
from ..model.fields import Field, with_readers
from ..model.sde import SDE
from ..model.tables import TableValue
from ..structure.commutativity import drift_field, may_be_singular, spanning_fields
from ..structure.drifts import loadings, noise_discontinuities
from ..structure.mixing import is_admissible
from ..structure.points import coordinates, is_inside, region, trial_points
from ..symbolic.budget import WORK, Budget, OutOfBudget
from ..symbolic.derivatives import derivative, multiply
from ..symbolic.enclosure import Enclosure, Point, Undefined
from ..symbolic.proof import find_gap
from ..symbolic.signs import factors, is_short, sign_in
from ..symbolic.tidy import tidy
from ..symbolic.trees import size, symbols_in
from .rounding import BY_ROUNDING, spans_by_rounding
from .verdict import Verdict
from .witness import Shortfall, check_real

_KINKS = (sp.Abs, sp.Max, sp.Min, sp.Piecewise, sp.sign, sp.Heaviside, sp.floor, sp.ceiling, sp.Mod)
_SPARE_LEVELS = 4  # of brackets that add no rank at most points, but may at the others
_POINTS = 6
_BUDGET = WORK // 2
_TERM = 10  # the work of one node of a bracket or of an elimination
_MOST_MINOR, _MOST_FIELDS = 2, 6  # rows and fields, where no single entry will do as a pivot


def hormander(sde: SDE) -> Verdict:
    if jumps := noise_discontinuities(sde):
        return Verdict(None, jumps[0])
    try:
        return _judged(sde, Budget(_BUDGET))
    except (OutOfBudget, RecursionError):
        return Verdict(None, "the search ran out of its budget of work")


def _judged(sde: SDE, budget: Budget) -> Verdict:
    columns = spanning_fields(sde, budget) if may_be_singular(sde) else loadings(sde)
    noise, drift = [field for field in columns if field], drift_field(sde)
    if (refuted := _out_of_reach(sde, drift, noise)) is not None:
        return refuted
    if not _is_smooth(sde, [drift, *noise]):
        if _zeros_to_avoid(sde, noise, budget) == set() and not spans_by_rounding(
            sde, noise, _inner_points(sde)
        ):
            return Verdict(True, "the Brownian fields span every direction, but are not smooth")
        return Verdict(None, "the fields are not smooth, so their brackets prove nothing")
    if (refuted := _on_a_wall(sde, drift, noise)) is not None:
        return refuted
    found, latest, span = list(noise), list(noise), _Span(sde, budget)
    spare = _SPARE_LEVELS
    for depth in count():
        if (avoided := _zeros_to_avoid(sde, found, budget)) == set():
            if spans_by_rounding(sde, found, _inner_points(sde)):
                return Verdict(None, f"the fields span every direction {BY_ROUNDING}")
            more = f" and their brackets to depth {depth}" if depth else ""
            return Verdict(True, f"the Brownian fields{more} span every direction")
        if avoided:
            zeros = " or ".join(sorted(map(str, avoided)))
            return Verdict(None, f"it holds unless {zeros} is 0. Declare signs, or give params")
        grown = sum(map(span.grows_by, latest))
        if not grown and span.is_proved and span.rank < len(sde.state):
            reason = f"the brackets close on {span.rank} of {len(sde.state)} directions"
            return Verdict(False, reason, Shortfall(dict(span.at.point), span.rank))
        if (spare := spare - (not grown)) < 0:
            break
        latest = [b for b in _brackets(sde, [drift, *noise], latest, budget) if b not in found]
        found += latest
    return Verdict(None, "the brackets were not proved to span every direction everywhere")


def _inner_points(sde: SDE) -> Iterator[Point]:
    """The trial points at which every coefficient is defined."""
    for point in trial_points(sde, _POINTS):
        with suppress(Undefined):
            check_real(sde, Enclosure(point))
            if is_admissible(sde, point):
                yield point


def _out_of_reach(sde: SDE, drift: Field, noise: Sequence[Field]) -> Verdict | None:
    """A failed verdict if some variables have no noise and read none that has, else None.

    No bracket moves such variables.
    """
    noisy = (x for field in noise for x in field)
    reached = with_readers(noisy, {x: symbols_in(e) for x, e in drift.items()})
    if len(reached) == len(sde.state) or not (point := next(_inner_points(sde), None)):
        return None
    reason = f"the noise never reaches {listing(x for x in sde.state if x not in reached)}"
    return Verdict(False, reason, Shortfall(dict(point), len(reached)))


def _is_smooth(sde: SDE, fields: Sequence[Field]) -> bool:
    """Whether the fields are smooth inside the domain. A root is not, if its argument can be 0."""
    components, domain = sp.Tuple(*(e for field in fields for e in field.values())), region(sde)
    moving = (node for node in components.atoms(*_KINKS, sp.Pow, TableValue, AppliedUndef))
    return all(
        node.is_Pow and (node.exp.is_Integer or sign_in(node.base, domain))
        for node in moving
        if not symbols_in(node).isdisjoint(coordinates(sde))
    )


def _on_a_wall(sde: SDE, drift: Field, noise: Sequence[Field]) -> Verdict | None:
    """A failed verdict if all fields run along a plane x = c or vanish at the origin, else None.

    Their brackets then do so too.
    """
    walls = [{x: level} for x in sde.state for level in _levels(x, noise)]
    for wall in [*walls, dict.fromkeys(sde.state, sp.S.Zero)]:
        across = (field[x].xreplace(wall) for field in (drift, *noise) for x in wall if x in field)
        for near in _inner_points(sde) if all(tidy(e) == 0 for e in across) else ():
            point = {**near, **{x: level.xreplace(near) for x, level in wall.items()}}
            with suppress(Undefined):
                check_real(sde, Enclosure(point))
                if is_inside(point, region(sde)):
                    where = ", ".join(f"{x} = {level}" for x, level in wall.items())
                    shortfall = Shortfall(point, len(sde.state) - len(wall))
                    return Verdict(False, f"no field leaves {where}", shortfall)
    return None


def _levels(x: sp.Symbol, noise: Sequence[Field]) -> list[sp.Expr]:
    """Where its noise may vanish."""
    own = next((field[x] for field in noise if x in field), x)
    bases = (factor.as_base_exp()[0] for factor in factors(own))
    lines = (e for e in bases if (slope := derivative(e, x)).is_Rational and slope)
    levels = (-e.xreplace({x: sp.S.Zero}) / derivative(e, x) for e in lines)
    return [level for level in levels if level.is_number]


def _brackets(
    sde: SDE, fields: Sequence[Field], latest: Sequence[Field], budget: Budget
) -> Iterator[Field]:
    for u, v in product(fields, latest):
        budget.spend(1)
        if any(not symbols_in(e).isdisjoint(b) for a, b in ((u, v), (v, u)) for e in a.values()):
            budget.spend(_TERM * sum(size(e) for field in (u, v) for e in field.values()))
            bracket = tidy_bracket(u, v)
            yield from [bracket] * bool(bracket)


def _less(field: Field, pivot: Field, x: sp.Symbol, budget: Budget) -> Field:
    """The field, less the multiple of the pivot that clears its component x."""
    if x not in field:
        return field
    ratio, found = multiply(field[x], 1 / pivot[x]), {y: e for y, e in field.items() if y != x}
    for y in (y for y in pivot if y != x):
        total = field.get(y, sp.S.Zero) - multiply(ratio, pivot[y])
        budget.spend(_TERM * size(total))
        found[y] = sp.factor(total) if is_short(total) else total
    return {y: e for y, e in found.items() if e != 0}


def _zeros_to_avoid(sde: SDE, fields: Sequence[Field], budget: Budget) -> set[sp.Expr] | None:
    """Formulas of the parameters: where none is 0, the fields span at every point of the domain.

    Gaussian elimination, on pivots that are proved never to vanish. None if it does not finish.
    """
    domain, left, avoided = region(sde), list(fields), set[sp.Expr]()

    def possible_zeros(entry: sp.Expr) -> set[sp.Expr] | None:
        budget.spend(size(entry))
        if sign_in(entry, domain):
            return set()
        bases = (f.base if f.is_Pow and f.exp.is_positive else f for f in factors(entry))
        unsure = {e for e in bases if not (sign_in(e, domain) or (is_short(e) and e.is_nonzero))}
        return unsure if all(symbols_in(e).isdisjoint(domain) for e in unsure) else None

    for missing in range(len(sde.state), 0, -1):
        best = None
        for field, x in ((each, y) for each in left for y in each):
            if (unsure := possible_zeros(field[x])) is not None and (best is None or not unsure):
                best = field, x, unsure
            if unsure == set():
                break
        if best is None:
            return avoided if missing <= _MOST_MINOR and _never_short(left, missing, sde) else None
        pivot, x, unsure = best
        avoided |= unsure
        left = [
            rest
            for field in left
            if field is not pivot and (rest := _less(field, pivot, x, budget))
        ]
    return avoided


def _never_short(fields: Sequence[Field], rank: int, sde: SDE) -> bool:
    """Whether their largest minors are proved not all to vanish at one point."""
    rows = list(dict.fromkeys(x for field in fields for x in field))
    short = [field for field in fields if all(map(is_short, field.values()))][:_MOST_FIELDS]
    if len(rows) < rank:
        return False
    choices = combinations([[field.get(x, 0) for x in rows] for field in short], rank)
    minors = [e for choice in choices if is_short(e := sp.Matrix(choice).det(method="berkowitz"))]
    for some in chain(
        combinations(minors[:_MOST_FIELDS], 1), combinations(minors[:_MOST_FIELDS], 2)
    ):
        total = sp.expand(sp.Add(*(e**2 for e in some)))
        squares = {f**2: 1 - sp.cos(f.args[0]) ** 2 for f in total.atoms(sp.sin)}
        if sign_in(sp.expand(total.subs(squares)), region(sde)):
            return True
    state = sde.state
    plain = [e for e in minors if symbols_in(e) <= {*state} and e.is_polynomial(*state) and e != 0]
    return bool(plain) and list(sp.groebner(plain[:_MOST_FIELDS], *state, order="grevlex")) == [1]


class _Span:
    """The span of fields near one point.

    While `is_proved`, each field that it was shown lies in it near there.
    """

    def __init__(self, sde: SDE, budget: Budget) -> None:
        point = next(_inner_points(sde), None)
        self.sde, self.budget, self.is_proved = sde, budget, point is not None
        self.at, self.pivots = Enclosure(point or {}), list[tuple[Field, sp.Symbol]]()

    @property
    def rank(self) -> int:
        return len(self.pivots)

    def grows_by(self, field: Field) -> bool:
        if self.rank == len(self.sde.state) or not self.at.point:
            return False
        for pivot, x in self.pivots:
            field = _less(field, pivot, x, self.budget)
        for x, entry in field.items():
            with suppress(Undefined):
                if self.at.sign(entry):
                    self.pivots.append((field, x))
                    return True
        gaps = (
            find_gap(e, region(self.sde), coordinates(self.sde), self.budget)
            for e in field.values()
        )
        self.is_proved = self.is_proved and not any(gaps)
        return False
