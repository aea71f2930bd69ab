"""The reverse of a loop's body: from the adjoints of its results, those of what it reads."""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import sympy as sp

from ..model.arrays.entries import Array, Entry, Join, Role, sources_of
from ..model.arrays.ranges import is_inside
from ..program.adjoint import adjoints
from ..program.graph import LoopLevel, Node, select
from ..program.tangent_rules import NoDerivative
from .entry_steps import ETA
from .scopes import Scope


class ScopeAdjoint(NamedTuple):
    """A scope's reverse. Those of its sums follow it, seeded by its `shares` of their entries."""

    seeds: Sequence[Node]  # inputs: the adjoint of each result
    totals: Sequence[Node]  # inputs, in a term of an extreme: the value of each
    leads: Sequence[Node]  # there, 1 if the term has that value. Those that tie share the seed
    shares: Mapping[sp.Symbol, Node]  # what it adds to the adjoint of each entry and parameter
    sums: Sequence["ScopeAdjoint | None"]


def is_differentiated(x: sp.Basic, wanted: Collection[Array | sp.Symbol]) -> bool:
    """Whether an input may depend on the start, or on these parameters."""
    return bool(x.is_Symbol) and any(
        source in wanted
        or (
            isinstance(source, Array)
            and source != ETA
            and source.role in (Role.STATE, Role.PLACEHOLDER)
        )
        for source in sources_of(x)
    )


def scope_adjoint(
    scope: Scope, wanted: Collection[Array | sp.Symbol], join: Join = Join.SUM
) -> ScopeAdjoint | None:
    """The reverse of a scope whose results are joined so, or None if no derivative passes it."""
    sources = {node: x for node, x in scope.inputs.items() if is_differentiated(x, wanted)}
    if not sources:
        return None
    if join is Join.PRODUCT:
        raise NoDerivative("a product over entries has no reverse rule")
    graph = scope.results[0].graph
    seeds = [graph.input("", LoopLevel.STATE) for _ in scope.results]
    totals = [graph.input("", LoopLevel.STATE) for _ in scope.results if join is Join.LARGEST]
    ties = [x.equals(top) for x, top in zip(scope.results, totals, strict=False)]
    weights = [select(tie, seed, 0) for tie, seed in zip(ties, seeds, strict=False)]
    results = scope.results
    if not all(map(is_inside, scope.reads)):  # it may be NaN at an entry that nothing uses
        results = [select(seed.equals(0), 0, x) for x, seed in zip(results, seeds, strict=True)]
    found = adjoints(list(zip(results, weights or seeds, strict=True)), sources, ())
    shares = {x: found[node] for node, x in sources.items() if node in found}
    sums = [
        scope_adjoint(inner.scope, wanted, inner.span.join)
        if any(isinstance(x, Entry) and x in shares for x in inner.entries)
        else None
        for inner in scope.sums
    ]
    return ScopeAdjoint(seeds, totals, [select(tie, 1, 0) for tie in ties], shares, sums)
