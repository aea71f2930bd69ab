"""The linear part of a model, which `scheme="split"` steps exactly, and the rest of it.

A *factor* is a coordinate whose whole equation is linear in factors, with additive noise. Any other
coordinate with additive noise, such as a momentum, gives the linear part that noise and its terms
in such coordinates. One without noise, such as a position, gives only its terms in factors.
"""

from collections.abc import Collection, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import sympy as sp
from sympy.utilities.iterables import connected_components

from ..model.fields import Field, with_readers
from ..model.sde import SDE
from ..symbolic.trees import symbols_in
from ..time_dependence.singular_times import STEP
from .drifts import ito_drift
from .ends import noise_rows

# The forms of the scheme for the estimators, which need one formula on all the grids they compare.
FOLLOWING, HOLDING = "split, following its factors", "split, stepping over its factors"
_LINE = (-sp.oo, sp.oo)


@dataclass(frozen=True, eq=False)
class Splitting:
    """dx = (matrix·x + forcing) dt + additive noise in the linear part, and `rest`."""

    sde: SDE
    matrix: Mapping[sp.Symbol, Field]  # by rows, with a row for each coordinate of the linear part
    forcing: Field
    rest: Field  # of the Itô drift
    factors: Sequence[sp.Symbol]

    @cached_property
    def rows(self) -> Mapping[sp.Symbol, Mapping[int, sp.Expr]]:
        """The diffusion by coordinate."""
        return noise_rows(self.sde)

    @cached_property
    def has_rates(self) -> bool:
        """Whether the linear part is more than a constant drift and noise."""
        return any(self.matrix.values())

    @cached_property
    def is_linear(self) -> bool:
        """Whether the linear part is the whole model."""
        return len(self.factors) == len(self.sde.state)

    @cached_property
    def momenta(self) -> list[sp.Symbol]:
        """The noisy coordinates of a second-order equation, such as Langevin's, or else none.

        They move positions, which have no noise, and the positions move them.
        """
        rows, reads = self.rows, {x: symbols_in(b) for x, b in self.rest.items()}
        noisy = [x for x in self.matrix if rows[x] and x in reads]
        positions = (x for x in reads if not rows[x])
        is_paired = any(p in reads[q] and q in reads[p] for q in positions for p in noisy)
        return noisy if is_paired else []

    @cached_property
    def groups(self) -> list[list[sp.Symbol]]:
        """The sets of coordinates whose laws over a step must be found together."""
        links = [(x, y) for x, row in self.matrix.items() for y in row]
        linked = {x for link in links for x in link}
        noisy = [x for x in self.matrix if x in linked and self.rows[x]]
        links += [(x, y) for i, x in enumerate(noisy) for y in noisy[:i] if self.share([x], [y])]
        found = connected_components((list(self.matrix), links))
        return [[x for x in self.matrix if x in group] for group in found]

    def share(self, some: Iterable[sp.Symbol], others: Iterable[sp.Symbol]) -> bool:
        """Whether these two sets of coordinates have correlated drivers, or the same one."""
        rows = self.rows
        own, theirs = ({j for x in each for j in rows[x]} for each in (some, others))
        return any((j, k) in self._correlated for j in own for k in theirs)

    @cached_property
    def _correlated(self) -> Collection[tuple[int, int]]:
        return self.sde.correlation.todok().keys()

    def is_left_open(self, group: Sequence[sp.Symbol]) -> bool:
        """Whether a group's law over a step needs noise that the increments do not give.

        A lone coordinate with a noise of its own can scale its increment to the exact variance.
        """
        if not (any(self.rows[y] for y in group) and any(self.matrix[y] for y in group)):
            return False
        return len(group) > 1 or self.share(group, (y for y in self.sde.state if y not in group))

    @cached_property
    def needs_more_noise(self) -> bool:
        return any(map(self.is_left_open, self.groups))

    @cached_property
    def rest_reads_factors(self) -> bool:
        formulas = sp.Tuple(*self.rest.values(), *self.sde.diffusion.values())
        return not symbols_in(formulas).isdisjoint(self.factors)

    @cached_property
    def read_by_noise(self) -> frozenset[sp.Symbol]:
        """The coordinates of the linear part that move, and that some noise depends on."""
        rows, read = self.rows, symbols_in(sp.Tuple(*self.sde.diffusion.values()))
        moving = (x for x, row in self.matrix.items() if row or rows[x] or x in self.forcing)
        return read & frozenset(moving)

    @cached_property
    def has_leverage(self) -> bool:
        """Whether the rest's noise both depends on the linear part and is correlated with it.

        The generator is then no sum of one for each part.
        """
        others = [x for x in self.sde.state if x not in self.matrix]
        return bool(self.read_by_noise) and self.share(self.matrix, others)

    @cached_property
    def free_factors(self) -> list[sp.Symbol]:
        """The factors that steps may outlast, as no event at a random time reads or moves them."""
        undated = [event for event in self.sde.events if event.at is None]
        touched = symbols_in(sp.Tuple(*(e for event in undated for e in event.formulas)))
        touched |= {x for event in undated for x, _ in event.changes}
        displaced = with_readers(touched, {x: self.matrix[x] for x in self.factors})
        tied = self.feeding(displaced)
        return [x for x in self.factors if x not in tied]

    def feeding(self, read: Iterable[sp.Basic]) -> frozenset[sp.Symbol]:
        """The factors among these, and those that move them."""
        moves = {x: [y for y in self.factors if x in self.matrix[y]] for x in self.factors}
        return with_readers((x for x in read if x in moves), moves)

    @cached_property
    def is_autonomous(self) -> bool:
        """Whether the matrix and the linear part's noise are constant over each step."""
        rows = self.rows
        entries = (e for x, row in self.matrix.items() for e in (*row.values(), *rows[x].values()))
        return symbols_in(sp.Tuple(*entries)).isdisjoint({self.sde.time, STEP})


@lru_cache(maxsize=16)
def splitting_of(sde: SDE, only_factors: bool = False) -> Splitting:
    """The model's linear part, and the rest.

    >>> from nvsde.models import langevin
    >>> found = splitting_of(langevin)
    >>> found.matrix, found.momenta
    ({p: {p: -gamma}}, [p])
    """
    state, rows, drift = frozenset(sde.state), noise_rows(sde), ito_drift(sde)
    additive = [
        x
        for x in sde.state
        if x not in sde.boundary and state.isdisjoint(symbols_in(sp.Tuple(*rows[x].values())))
    ]
    terms = {x: list(_terms(drift[x], state)) if x in drift else [] for x in additive}
    factors = set(additive)
    while unfit := {x for x in factors if any(y != 1 and y not in factors for _, y in terms[x])}:
        factors -= unfit
    free = [] if only_factors else [x for x in additive if sde.domain[x] == _LINE]
    noisy = {x for x in free if rows[x]}
    matrix, forcing, rest = dict[sp.Symbol, Field](), {}, dict(drift)
    for x in (x for x in additive if x in factors or x in free):
        taken = factors | noisy if rows[x] else factors
        left = [(c, y) for c, y in terms[x] if y not in taken]
        if not (x in factors or rows[x] or len(left) < len(terms[x])):
            continue
        # A constant force stays with the others, unless it sets the level that x relaxes to.
        if x in factors or any(x in symbols_in(y) for _, y in left):
            forcing[x] = sp.Add(*(c for c, y in left if y == 1))
            left = [(c, y) for c, y in left if y != 1]
        read = sorted({y for _, y in terms[x]} & taken, key=sde.state.index)
        row = {y: sp.Add(*(c for c, z in terms[x] if z == y)) for y in read}
        matrix[x], rest[x] = _without_zeros(row), sp.Add(*(c * y for c, y in left))
    ordered = [x for x in sde.state if x in factors]
    return Splitting(sde, matrix, _without_zeros(forcing), _without_zeros(rest), ordered)


def _without_zeros(field: Field) -> Field:
    return {x: e for x, e in field.items() if e != 0}


def _terms(e: sp.Expr, state: frozenset[sp.Symbol]) -> Iterator[tuple[sp.Expr, sp.Expr]]:
    """The terms of a drift, each as a coefficient that is free of the state and what it multiplies.

    Powers and products of the state stay whole, since the terms of (x − 100)³ would cancel.
    """
    if state.isdisjoint(symbols_in(e)):
        yield e, sp.S.One
    elif e.is_Add:
        for term in e.args:
            yield from _terms(term, state)
    elif e.is_Mul and len(moving := [f for f in e.args if state & symbols_in(f)]) == 1:
        scale = sp.Mul(*(f for f in e.args if f not in moving))
        yield from ((scale * c, y) for c, y in _terms(moving[0], state))
    else:
        yield sp.S.One, e
