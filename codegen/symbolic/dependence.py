"""Cycles in a graph of dependence, which is given as pairs (reader, what it reads)."""

from collections.abc import Collection, Hashable
from typing import TypeVar

from sympy.utilities.iterables import strongly_connected_components

Variable = TypeVar("Variable", bound=Hashable)


def coupled_groups(links: Collection[tuple[Variable, Variable]]) -> list[list[Variable]]:
    """The strongly connected components: within each, every variable depends on every other."""
    variables = list(dict.fromkeys(x for link in links for x in link))
    return strongly_connected_components((variables, list(links)))


def links_on_cycles(links: Collection[tuple[Variable, Variable]]) -> set[tuple[Variable, Variable]]:
    """The links that lie on a cycle. Only those entries of a Jacobian bear on its eigenvalues.

    >>> sorted(links_on_cycles([(0, 1), (1, 0), (1, 2), (2, 2)]))
    [(0, 1), (1, 0), (2, 2)]
    """
    group_of = {x: k for k, group in enumerate(coupled_groups(links)) for x in group}
    return {(x, y) for x, y in links if group_of[x] == group_of[y]}
