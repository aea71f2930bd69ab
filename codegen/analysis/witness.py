"""Points that refute a verdict, and the search for one at which two fields do not commute."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass

import sympy as sp

from ..flows.brackets import bracket_field
from ..model.fields import Field
from ..model.sde import SDE
from ..structure.commutativity import drift_field, interacting_pairs
from ..structure.drifts import loadings
from ..structure.mixing import cholesky_columns, is_admissible
from ..structure.points import coordinates, points, region, trial_points
from ..symbolic.budget import WORK, Budget, OutOfBudget
from ..symbolic.enclosure import Enclosure, Point, Undefined, UnknownFunction
from ..symbolic.proof import find_gap
from ..symbolic.trees import size, symbols_in

_POINTS = 120
_BITS = (256, 2400)  # the second resolves any ratio of two doubles


@dataclass(frozen=True)
class Witness:
    """A point at which two fields do not commute.

    `bracket` is the value of [σʲ, σᵐ], for (j, m) = `pair`, at `point`. The point gives an exact
    value to each state variable, each parameter and time.
    """

    pair: tuple[int, int]
    point: dict[sp.Symbol, sp.Expr]
    bracket: sp.ImmutableMatrix


@dataclass(frozen=True)
class Shortfall:
    """A point at which all the brackets together span at most `rank` dimensions."""

    point: dict[sp.Symbol, sp.Expr]
    rank: int


@dataclass(frozen=True)
class Leak:
    """A point at which a field or an event changes what should be conserved, and by how much."""

    point: dict[sp.Symbol, sp.Expr]
    change: sp.Expr


def find_witness(sde: SDE, suspect: sp.Expr | None, *, with_drift: bool) -> Witness | None:
    """A witness among the Brownian fields, or between them and the drift.

    `suspect` is the expression on which the proof failed; it guides the choice of points.
    """
    budget = Budget(2 * WORK)
    fields = [drift_field(sde) if with_drift else {}, *loadings(sde)]
    pairs = [pair for pair in interacting_pairs(fields) if (pair[0] == 0) == with_drift]
    # Without correlation each pair is judged alone, so the first may already settle it.
    independent = len(sde.correlation.todok()) == len(sde.drivers)
    brackets: dict[tuple[int, int], Field] = {}
    with suppress(OutOfBudget, RecursionError):
        for count, point in enumerate(_candidates(sde, suspect) if pairs else ()):
            budget.spend(20 * len(point))
            if not is_admissible(sde, point):
                continue
            for bits in _BITS if count < 4 else _BITS[:1]:
                at = Enclosure(point, bits)
                with suppress(Undefined):
                    check_real(sde, at)
                    for group in ([pair] for pair in pairs) if independent else [pairs]:
                        for j, m in (pair for pair in group if pair not in brackets):
                            budget.spend(_cost(fields[j], fields[m]) + _cost(fields[m], fields[j]))
                            brackets[j, m] = bracket_field(fields[j], fields[m])
                        live = {pair: brackets[pair] for pair in group if brackets[pair]}
                        mixed = live.items() if independent else _mix(sde, live, point, budget)
                        for pair, bracket in mixed:
                            if witness := _witness(sde, pair, bracket, at):
                                return witness
                budget.spend(at.work * (4 + bits // 100))
    return None


def _cost(u: Field, v: Field) -> int:
    return sum(size(value) * len(symbols_in(value) & u.keys()) for value in v.values())


def _candidates(sde: SDE, suspect: sp.Expr | None) -> Iterator[Point]:
    yield from trial_points(sde, 3)
    if suspect is None:
        yield from points(sde, _POINTS)
        return
    with suppress(OutOfBudget):
        gap = find_gap(suspect, region(sde), coordinates(sde), Budget(WORK // 5))
        if gap is not None and gap.domain != region(sde):
            yield from points(sde, 12, within=gap.domain)
    landmarks = sorted({abs(number) for number in suspect.atoms(sp.Rational)})
    yield from points(sde, _POINTS, landmarks=landmarks)


def check_real(sde: SDE, at: Enclosure) -> None:
    for coefficient in (*sde.drift, *sde.diffusion.todok().values()):
        with suppress(UnknownFunction):
            at.of(coefficient)


def _mix(
    sde: SDE, brackets: dict[tuple[int, int], Field], point: Point, budget: Budget
) -> Iterator[tuple[tuple[int, int], Field]]:
    """[τᵃ, τᵇ] = Σ (L_ja L_mb − L_ma L_jb) [σʲ, σᵐ], with L taken at the point."""
    entries = {index: rho.xreplace(point) for index, rho in sde.correlation.todok().items()}
    columns: list[dict[int, sp.Expr]] = [{0: sp.S.One}]  # the drift is not mixed
    for b, column in enumerate(cholesky_columns(entries, len(sde.drivers)), start=1):
        right = {j + 1: weight for j, weight in column.items()}
        budget.spend(b * len(right))
        for a, left in enumerate(columns):
            budget.spend(1 + len(brackets) // 10)
            terms: dict[sp.Symbol, list[sp.Expr]] = {}
            for (j, m), bracket in brackets.items():
                for sign, first, second in ((1, j, m), (-1, m, j)):
                    if first in left and second in right:
                        budget.spend(10 * len(bracket))
                        for x, value in bracket.items():
                            factors = (sp.S(sign), left[first], right[second], value)
                            terms.setdefault(x, []).append(sp.Mul(*factors, evaluate=False))
            if terms:
                yield (a, b), {x: sp.Add(*parts, evaluate=False) for x, parts in terms.items()}
        columns.append(right)


def _witness(sde: SDE, pair: Sequence[int], bracket: Field, at: Enclosure) -> Witness | None:
    values = {}
    for x, component in bracket.items():
        with suppress(UnknownFunction):
            values[x] = at.value(component)
    if not any(value.is_Float for value in values.values()):
        return None
    values = {**bracket, **values}  # a component with an undefined function stays a formula
    point = {x: at.point[x] for x in (*coordinates(sde), *sde.parameters)}
    column = sp.ImmutableMatrix([values.get(x, 0) for x in sde.state])
    return Witness((pair[0], pair[1]), point, column)
