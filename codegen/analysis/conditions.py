"""Parameter values under which the noise commutes. Each is guessed, and then proved."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from itertools import combinations

import sympy as sp

from ..model.domain import breaks_assumptions
from ..model.errors import ModelError
from ..model.sde import SDE, replace
from ..structure.commutativity import find_noise_obstacle, readings
from ..structure.jumps import clashes
from ..structure.points import coordinates, region
from ..symbolic.budget import WORK, Budget, OutOfBudget
from ..symbolic.polynomials import Polynomial
from ..symbolic.proof import find_gap
from ..symbolic.signs import factors
from ..symbolic.trees import natural_key, size, symbols_in

Substitution = dict[sp.Symbol, sp.Expr]

_TRIALS = 120


def with_values(sde: SDE, values: Mapping[sp.Symbol, sp.Expr]) -> SDE:
    """The model with some parameters replaced. Raises ModelError if that is no model."""

    def put(expr: sp.Expr) -> sp.Expr:
        if symbols_in(expr).isdisjoint(values):
            return expr
        try:
            # subs, unlike xreplace, keeps f'(a) a derivative.
            return expr.subs(values) if expr.has(sp.Derivative) else expr.xreplace(values)
        except (TypeError, ValueError) as error:
            raise ModelError(f"{expr} is not real at {dict(values)}: {error}") from None

    def put_in(matrix: sp.ImmutableMatrix) -> sp.ImmutableMatrix:
        entries = ((index, put(value)) for index, value in matrix.todok().items())
        return sp.ImmutableMatrix.from_dok(*matrix.shape, {i: v for i, v in entries if v != 0})

    changes = {
        "drift": put_in(sde.drift),
        "diffusion": put_in(sde.diffusion),
        "correlation": put_in(sde.correlation),
        "domain": {x: (put(low), put(high)) for x, (low, high) in sde.domain.items()},
        "x0": {x: put(value) for x, value in sde.x0.items()},
        "events": [each.mapped(put) for each in sde.events],
    }
    try:
        return replace(sde, **changes)
    except ModelError:  # the defaults that remain need not suit the new values
        return replace(sde, **changes | {"params": {}, "x0": {}})


def find_conditions(sde: SDE) -> list[Substitution]:
    """Substitutions, none implied by another, under which commutativity is proved.

    A guess removes the first bracket that stands in the way; the rest are met in turn.
    """
    budget = Budget(WORK)
    found: list[Substitution] = []
    tried: set[frozenset[tuple[sp.Symbol, sp.Expr]]] = set()
    cost = 2000 + 20 * len(sde.diffusion.todok()) + 10 * len(sde.correlation.todok())

    def search(model: SDE, so_far: Substitution) -> None:
        obstacle = find_noise_obstacle(model, budget)
        if obstacle is None and not any(clashes(model, with_drift=False)):
            found.append(so_far)
        if obstacle is None or obstacle.expression is None:
            return
        for p, value, is_root in _guesses(model, obstacle.expression, budget):
            values = {q: v.xreplace({p: value}) for q, v in so_far.items()} | {p: value}
            key = frozenset(values.items())
            if key in tried or any(_implies(values, other) for other in found):
                continue
            if not all(_is_allowed(q, v) for q, v in values.items()):
                continue
            if not is_root and not _removes(obstacle.expression, p, value, model, budget):
                continue
            tried.add(key)
            budget.spend(cost if len(tried) <= _TRIALS else budget.left + 1)
            with suppress(ModelError):
                search(with_values(model, {p: value}), values)

    with suppress(OutOfBudget, RecursionError):
        search(readings(sde)[-1], {})
    kept = [c for c in found if not any(o is not c and _implies(c, o) for o in found)]
    ordered = [{p: c[p] for p in sorted(c, key=natural_key)} for c in kept]
    return sorted(ordered, key=len)


def _implies(values: Substitution, other: Substitution) -> bool:
    return all((p - value).xreplace(values) == 0 for p, value in other.items())


def _is_allowed(p: sp.Symbol, value: sp.Expr) -> bool:
    may_be_real = not value.has(sp.nan, sp.zoo) and value.is_real is not False
    return may_be_real and not breaks_assumptions(p, value)


def _removes(expr: sp.Expr, p: sp.Symbol, value: sp.Expr, sde: SDE, budget: Budget) -> bool:
    budget.spend(10 * size(expr))
    try:
        return not find_gap(expr.subs(p, value), region(sde), coordinates(sde), budget)
    except (TypeError, ValueError):  # not real at this value
        return False


def _guesses(sde: SDE, expr: sp.Expr, budget: Budget) -> Iterator[tuple[sp.Symbol, sp.Expr, bool]]:
    """(parameter, value, whether to follow it up even if expr does not vanish at once)."""
    parameters = [p for p in sde.parameters if p in symbols_in(expr)]
    gap = find_gap(expr, region(sde), coordinates(sde), budget) if parameters else None
    if gap is not None and gap.form is not None and gap.residue is not None:
        # The coefficient of each function of the state must vanish; start with the shortest.
        fixed = [symbols_in(m) <= set(parameters) for m in gap.form.meanings]
        groups: dict[object, Polynomial] = {}
        for monomial, coefficient in gap.residue.items():
            varying = tuple(item for item in monomial if not fixed[item[0]])
            groups.setdefault(varying, {})[tuple(i for i in monomial if fixed[i[0]])] = coefficient
        shortest = min(groups.values(), key=len)
        if len(shortest) <= 20:
            yield from ((p, value, True) for p, value in _roots(gap.form.expression(shortest)))
    for p in parameters:
        yield from ((p, sp.S(value), False) for value in (0, 1, sp.S.Half, -1))
    # Terms that differ for general exponents or rates may cancel when these meet.
    inner = {e.exp for e in expr.atoms(sp.Pow)} | {
        f.args[0].as_independent(*coordinates(sde), as_Add=False)[0]
        for f in expr.atoms(sp.exp, sp.sin, sp.cos)
    }
    rates = [e for e in sp.ordered(inner) if symbols_in(e) <= set(parameters)][:8]
    for first, second in combinations(rates, 2):
        yield from ((p, value, True) for p, value in _roots(first - second))
    # Perfectly correlated drivers are one driver.
    pairs = [rho for (j, k), rho in sorted(sde.correlation.todok().items()) if j < k]
    if len(pairs) <= 3:
        for rho in pairs:
            yield from ((p, value, True) for p, value in (*_roots(rho - 1), *_roots(rho + 1)))


def _roots(expr: sp.Expr) -> Iterator[tuple[sp.Symbol, sp.Expr]]:
    """For each factor, its roots in a parameter in which it has the lowest degree, 1 or 2."""
    for factor in factors(sp.factor_terms(expr)):
        base, power = factor.as_base_exp()
        if not power.is_positive or any(e.exp.is_Number and e.exp > 8 for e in base.atoms(sp.Pow)):
            continue
        symbols = sorted(symbols_in(base), key=natural_key)
        options = [sp.Poly(base, p) for p in symbols if base.is_polynomial(p)]
        options.sort(key=lambda option: (option.degree(), not option.LC().is_number))
        if options and options[0].degree() <= 2:
            yield from ((options[0].gen, root) for root in sp.ordered(sp.roots(options[0])))
            # Solving a·d = b·c for a divides by d, and so misses d = 0.
            if not options[0].LC().is_number:
                yield from _roots(options[0].LC())
