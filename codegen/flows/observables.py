"""Monomials on which a field acts linearly, and their values and integrals along its flow.

If differentiating a monomial again and again along the field gives finitely many others, they
solve y' = My. An entry of exp(θM) is then a sum over the paths between the blocks of M.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import sympy as sp

from .blocks import Blocks
from .exponential import LARGEST_MATRIX, Link, chain_entry
from .solution import NoClosedForm
from .terms import FUNCTIONS, Monomial, Terms, add, as_expr, multiply, power, split

NO_FAMILY = "it belongs to no known family"


@dataclass(frozen=True)
class Path:
    """A term of a flow: weight × (the chain's entry) × (the starting value of `source`)."""

    weight: sp.Expr
    chain: tuple[Link, ...]
    source: Monomial


class Observables:
    """The linear action of one field, explored on demand within a budget of work."""

    def __init__(self, field: Mapping[sp.Symbol, Terms], forward: bool):
        self.field = field
        self.keys = set(field)
        self.forward = forward
        self.theta = self.time(forward)
        self._budget = 600 + 40 * sum(map(len, field.values()))
        self._derivatives: dict[Monomial, Terms] = {power(x): terms for x, terms in field.items()}
        self._blocks = Blocks(self._derivative_of, LARGEST_MATRIX, NO_FAMILY)

    @staticmethod
    def time(forward: bool) -> sp.Symbol:
        """The symbol that stands for THETA during the search, with its sign if that is known."""
        return sp.Symbol("theta", **{"nonnegative" if forward else "real": True})

    def derivative(self, terms: Terms) -> Terms:
        """The rate of change along the field."""
        return add({n: a * b for n, b in self._derivative_of(m).items()} for m, a in terms.items())

    def paths(self, terms: Terms) -> list[Path]:
        """Everything that contributes to the value of `terms` along the flow."""
        return [path for monomial, c in terms.items() for path in self._paths(monomial, c, ())]

    def integral(self, terms: Terms, rate: sp.Expr = sp.S.Zero) -> sp.Expr:
        """∫ exp(rate·(θ − s)) terms(s) ds from 0 to θ."""
        head = (Link(((rate,),)),)
        return self.total([p for m, c in terms.items() for p in self._paths(m, c, head)])

    def total(self, paths: list[Path]) -> sp.Expr:
        """The sum of the paths, arranged for few operations on each sample path."""
        # θ is the same for all samples in a drift, so there each monomial gets one coefficient.
        # In a noise field θ is random, and the whole sum is nested in it.
        groups: dict[Monomial, dict[int, list[sp.Expr]]] = {}
        for path in paths:
            order, entry = chain_entry(path.chain, self.theta)
            group, inside = (path.source, ()) if self.forward else ((), path.source)
            term = sp.Mul(path.weight, entry, as_expr(inside))
            groups.setdefault(group, {}).setdefault(order, []).append(term)
        return sp.Add(*(as_expr(group) * self._nest(orders) for group, orders in groups.items()))

    def _nest(self, orders: dict[int, list[sp.Expr]]) -> sp.Expr:
        nested = sp.S.Zero
        for order in range(max(orders), -1, -1):
            nested = sp.Add(self.theta * nested, *orders.get(order, ()))
        return nested

    def _paths(self, start: Monomial, weight: sp.Expr, chain: tuple[Link, ...]) -> Iterator[Path]:
        block = self._blocks[start]
        matrix = tuple(
            tuple(self._derivative_of(m).get(n, sp.S.Zero) for n in block) for m in block
        )
        for column, source in enumerate(block):
            self._spend(1)
            longer = (*chain, Link(matrix, block.index(start), column))
            yield Path(weight, longer, source)
            for target, coefficient in self._derivative_of(source).items():
                if target not in block:
                    yield from self._paths(target, weight * coefficient, longer)

    def _derivative_of(self, monomial: Monomial) -> Terms:
        if monomial not in self._derivatives:
            change = add(
                multiply({monomial: sp.S.One}, self._growth(base, exponent), self.keys)
                for base, exponent in monomial
            )
            self._spend(len(change))
            self._derivatives[monomial] = change
        return self._derivatives[monomial]

    def _growth(self, base: sp.Expr, exponent: sp.Expr) -> Terms:
        """The derivative of log(base^exponent) along the field."""
        if base is sp.E:
            return self.derivative(split(exponent, self.keys))
        if isinstance(base, FUNCTIONS):
            inner = self.derivative(split(base.args[0], self.keys))
            change = multiply(split(base.fdiff(), self.keys), inner, self.keys)
        else:
            change = self.derivative(split(base, self.keys))
        return multiply({power(base, sp.S.NegativeOne): exponent}, change, self.keys)

    def _spend(self, work: int) -> None:
        self._budget -= work
        if self._budget < 0:
            raise NoClosedForm("the search for a closed form grew too large")
