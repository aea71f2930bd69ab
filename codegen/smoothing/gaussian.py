"""The coordinates that are normal or lognormal, given the drivers of all the others."""

from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import sympy as sp

from ..model.fields import combine, covariance_rate
from ..model.functionals import Fixing, Functional, TimeIntegral, functionals_in
from ..model.sde import SDE
from ..structure.drifts import ito_drift
from ..structure.ends import noise_rows
from ..structure.mixing import correlated_blocks
from ..symbolic.budget import Budget, work_to_rebuild
from ..symbolic.derivatives import derivative, multiply
from ..symbolic.tidy import common_factors
from ..symbolic.trees import symbols_in

_MOST_INVERTED = 3  # drivers whose correlation matrix is inverted in symbols
_LINE = (-sp.oo, sp.oo)

Loads = Mapping[int, sp.Expr]


class Equation(NamedTuple):
    """dx = rate dt + Σ loads dB. If it is lognormal, the right side is times x."""

    rate: sp.Expr
    loads: Loads
    is_lognormal: bool = False


@dataclass(frozen=True)
class GaussianPart:
    equations: Mapping[sp.Symbol, Equation]  # of coordinates, then of `integrals`
    integrals: Mapping[Functional, sp.Symbol]  # of linear functions of them
    own: Sequence[int]  # the drivers that no other coordinate has
    regression: Mapping[int, Loads]  # of each of those on the other drivers
    residual: Mapping[tuple[int, int], sp.Expr]  # the covariance rates of what that leaves

    def covariance(self, one: Loads, other: Loads) -> sp.Expr:
        """The rate of two noises, given the other drivers."""
        return covariance_rate(one, other, self.residual)

    def explained(self, loads: Loads) -> Loads:
        """The mean of a noise given the other drivers, as loads on those."""
        terms = [(c, self.regression.get(j, {j: sp.S.One})) for j, c in loads.items()]
        return combine(terms, sorted({k for _, row in terms for k in row}))

    def partials(self, x: sp.Symbol) -> dict[sp.Symbol, sp.Expr]:
        """The derivatives of its rate in the normal coordinates."""
        rate = self.equations[x].rate
        return {y: derivative(rate, y) for y in self.equations if y in symbols_in(rate)}

    def feeding(self, read: Collection[sp.Symbol]) -> list[sp.Symbol]:
        """The coordinates that are read, and those that move them."""
        found = set(read)
        while more := {y for x in found for y in self.partials(x)} - found:
            found |= more
        return [x for x in self.equations if x in found]


def gaussian_part(
    sde: SDE, payoffs: Sequence[sp.Expr], budget: Budget, among: Sequence[sp.Symbol] = ()
) -> GaussianPart | None:
    """The largest such set of coordinates whose whole paths the payoffs do not need.

    They are `among` those given, if any are.
    """
    drift, rows = ito_drift(sde), noise_rows(sde)
    found = {
        x: _equation(sde, x, drift.get(x, sp.S.Zero), rows[x], budget) for x in among or sde.state
    }
    equations = {x: equation for x, equation in found.items() if equation}
    functionals = functionals_in(payoffs)
    while True:
        others = [x for x in sde.state if x not in equations]
        taken = {j for x in others for j in rows[x]}
        read = [
            *(drift.get(x, sp.S.Zero) for x in others),
            *(c for x in others for c in rows[x].values()),
        ]
        read += [c for equation in equations.values() for c in equation.loads.values()]
        read += _read_by_events(sde, equations)
        linear = [equation.rate for equation in equations.values()]
        for node in functionals:
            if node.argument.has(Functional) or type(node) not in (TimeIntegral, Fixing):
                read.append(node.argument)
            elif isinstance(node, TimeIntegral):
                linear.append(node.argument)
        unfit = set().union(*map(symbols_in, read), *(_bent(e, equations) for e in linear))
        unfit = unfit & equations.keys() or _unreached(equations, taken)
        if not unfit:
            break
        equations = {x: equation for x, equation in equations.items() if x not in unfit}
    own = [j for j in range(len(sde.drivers)) if j not in taken]
    if not equations or (projection := _projection(sde, own)) is None:
        return None
    sums = [
        f
        for f in functionals
        if type(f) is TimeIntegral and symbols_in(f.argument) & equations.keys()
    ]
    integrals = {node: sp.Symbol(f"integral {k} ", real=True) for k, node in enumerate(sums)}
    equations |= {symbol: Equation(node.argument, {}) for node, symbol in integrals.items()}
    return GaussianPart(equations, integrals, own, *projection)


def _read_by_events(sde: SDE, equations: Mapping[sp.Symbol, Equation]) -> Iterator[sp.Basic]:
    """The formulas by which events read the coordinates.

    A normal variable may be shifted and a lognormal one scaled: its deviation stays the same.
    """
    for event in sde.events:
        yield from event.triggers
        if event.when is not None:  # a step that is cut at an edge shares out every increment
            yield from sde.state
        for x, value in event.changes:
            if x not in equations:
                yield value
            else:
                yield (
                    multiply(common_factors(value), 1 / x)
                    if equations[x].is_lognormal
                    else value - x
                )


def _equation(
    sde: SDE, x: sp.Symbol, drift: sp.Expr, loads: Loads, budget: Budget
) -> Equation | None:
    if x in sde.boundary or not set(sde.domain[x]) <= {0, *_LINE}:
        return None
    if all(x in symbols_in(term) for term in sp.Add.make_args(drift)):  # then x may be a factor
        budget.spend(work_to_rebuild(drift))
        rate = multiply(common_factors(drift), 1 / x)
    else:
        rate = drift / x
    relative = {j: multiply(c, 1 / x) for j, c in loads.items()}
    is_random = loads or not symbols_in(rate).isdisjoint(sde.state)
    if is_random and x not in symbols_in(sp.Tuple(rate, *relative.values())):
        return Equation(rate, relative, is_lognormal=True)
    return Equation(drift, loads) if sde.domain[x] == _LINE else None


def _bent(e: sp.Expr, equations: Mapping[sp.Symbol, Equation]) -> set[sp.Symbol]:
    """The coordinates that keep e from being linear in the normal ones."""
    read = symbols_in(e) & equations.keys()
    return {
        x
        for x in read
        if equations[x].is_lognormal
        or not e.is_polynomial(x)
        or not symbols_in(derivative(e, x)).isdisjoint(read)
    }


def _unreached(equations: Mapping[sp.Symbol, Equation], taken: Collection[int]) -> set[sp.Symbol]:
    """The coordinates that the other drivers fix entirely."""
    left = {x for x, equation in equations.items() if all(j in taken for j in equation.loads)}
    while moved := {x for x in left if symbols_in(equations[x].rate) & (equations.keys() - left)}:
        left -= moved
    return left


def _projection(
    sde: SDE, own: Sequence[int]
) -> tuple[Mapping[int, Loads], Mapping[tuple[int, int], sp.Expr]] | None:
    """The regression of these drivers on the others, and the covariance that it leaves.

    It is None if the drivers to regress on are too many, or may repeat one another.
    """
    rho = sde.correlation.todok()
    regression: dict[int, Loads] = {j: {} for j in own}
    for block in correlated_blocks(sde):
        given = [k for k in block if k not in regression]
        if not given or len(given) == len(block):
            continue
        matrix = sde.correlation.extract(given, given)
        if not matrix.is_diagonal():
            if len(given) > _MOST_INVERTED or matrix.det() == 0:
                return None
            matrix = matrix.adjugate() / matrix.det()
        for j in set(block) - set(given):
            weights = sde.correlation.extract([j], given) * matrix
            regression[j] = {k: w for k, w in zip(given, weights, strict=True) if w != 0}
    residual = {
        (i, j): rho.get((i, j), 0) - sum(w * rho.get((k, j), 0) for k, w in regression[i].items())
        for i in own
        for j in own
    }
    return regression, {pair: rate for pair, rate in residual.items() if rate != 0}
