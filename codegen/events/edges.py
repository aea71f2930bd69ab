"""The conditions of events, and their edges: the surfaces that the flows can take a path across."""

from collections.abc import Callable, Iterator, Sequence

import sympy as sp
from sympy.core.relational import Relational
from sympy.logic.boolalg import to_nnf

from ..model.errors import ModelError
from ..payoffs.barriers import Barrier, barriers
from ..program.graph import Node
from ..program.translate import Translator
from ..structure.structure import Structure
from ..symbolic.derivatives import derivative
from ..symbolic.trees import symbols_in

_STEPS = (sp.floor, sp.ceiling, sp.sign, sp.Heaviside)

EdgeTest = Callable[[Barrier, bool], Node]
"""Whether a path is past an edge, given whether its inequality includes the edge itself."""


def edges_of(structure: Structure, conditions: Sequence[sp.Basic]) -> list[Barrier]:
    """The barriers of these conditions, each once.

    A path is inside an inequality when it has broken one of its barriers.
    """
    tests = (test for each in conditions for test in sp.ordered(_normal(each).atoms(Relational)))
    return list(dict.fromkeys(edge for test in tests for edge in _edges(structure, test)))


def regions_in(structure: Structure, condition: sp.Basic) -> list[list[Barrier]]:
    """The edges of each conjunction in it that has several."""
    conjunctions = sp.ordered(_normal(condition).atoms(sp.And))
    return [sides for each in conjunctions if len(sides := edges_of(structure, [each])) > 1]


def moving_in(structure: Structure, e: sp.Basic) -> list[sp.Symbol]:
    """Its symbols that change within a step."""
    moving, sde = {*structure.flowing, structure.sde.time}, structure.sde
    return [x for x in (*sde.state, sde.time) if x in moving and x in symbols_in(e)]


def is_straight(structure: Structure, e: sp.Expr) -> bool:
    """Whether it is linear in all that changes within a step."""
    partials = [derivative(e, x) for x in moving_in(structure, e)]
    return not moving_in(structure, sp.Tuple(*partials, *steps_in(e)))


def steps_in(e: sp.Expr) -> list[sp.Expr]:
    """Parts that are constant wherever it does not jump."""
    teeth = [sp.floor(part.args[0] / part.args[1]) for part in e.atoms(sp.Mod)]
    teeth += [sp.floor(part.args[0]) for part in e.atoms(sp.frac)]
    switches = [sp.sign(test.lhs - test.rhs) for test in e.atoms(Relational)]
    return list(sp.ordered([*e.atoms(*_STEPS), *teeth, *switches]))


def _normal(condition: sp.Basic) -> sp.Basic:
    return to_nnf(condition, simplify=False)


def _edges(structure: Structure, test: Relational) -> Iterator[Barrier]:
    sde = structure.sde
    if symbols_in(test).isdisjoint({*structure.flowing, sde.time}):
        return
    if isinstance(test, sp.Eq | sp.Ne):
        raise ModelError(
            f"An event's condition holds {test}, but that quantity moves continuously, and is "
            "never exactly there on a grid. Write an inequality, such as V > 1."
        )
    for barrier in barriers(test.negated, frozenset(sde.state)):
        yield Barrier(barrier.height, barrier.level, strict=True)


def holds(structure: Structure, condition: sp.Basic, value: Translator, is_past: EdgeTest) -> Node:
    graph = value.graph

    def truth(part: sp.Basic) -> Node:
        if isinstance(part, sp.And | sp.Or):
            parts = map(truth, sp.ordered(part.args))
            return graph.all_of(parts) if isinstance(part, sp.And) else graph.any_of(parts)
        if isinstance(part, Relational) and (edges := list(_edges(structure, part))):
            return graph.any_of(is_past(edge, isinstance(part, sp.Ge | sp.Le)) for edge in edges)
        return value(part)

    return truth(_normal(condition))
