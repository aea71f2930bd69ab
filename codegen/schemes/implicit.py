"""The implicit half of the trapezoid rule: x − (h/2)·b(x) = a given right side."""

from collections.abc import Sequence

import sympy as sp

from ..program.graph import Graph, LoopLevel, Node
from ..program.translate import Translator
from ..program.values import Subprogram
from ..structure.structure import Structure
from ..symbolic.trees import natural_key, symbols_in
from .sparse import Factors, Vector, factored
from .stage import Stage, State

_SETTLED = 1e-7  # a relative update after which Newton's next would be lost in rounding
_UNDERFLOW = 1e-280  # a variable that has decayed this far has too few digits to settle


def implicit_matrix(
    structure: Structure, value: Translator, half: Node, names: Sequence[sp.Symbol]
) -> Factors:
    """I − half·J, over these coordinates."""
    wanted = set(names)
    rows = {
        x: {y: -half * value(entry) for y, entry in structure.jacobian[x].items() if y in wanted}
        for x in names
    }
    return factored({x: {**row, x: 1 + row.get(x, half.graph.lift(0))} for x, row in rows.items()})


def solved(stage: Stage, names: Sequence[sp.Symbol], right: Vector, guess: State) -> Vector:
    """The solution of the implicit equation for these coordinates.

    `guess` also gives the others, and time, at the end of the step.
    """
    structure, half = stage.structure, 0.5 * stage.h
    entries = sp.Tuple(*(e for x in names for y, e in structure.jacobian[x].items() if y in right))
    if symbols_in(entries).isdisjoint(names):  # one update is exact
        moves = _update(structure, stage.at(guess), half, right, guess)
        return {x: guess[x] + moves[x] for x in names}

    read = symbols_in(sp.Tuple(*map(structure.drift_of, names))).difference(names)
    known, value = [*names, *sorted(read, key=natural_key)], stage.at(guess)
    program = _iteration(structure, names, known)
    given = [*map(value, known), *(right[x] for x in names), half]
    found = stage.graph.apply("newton", len(names), *given, value=program)
    return {x: found[i] for i, x in enumerate(names)}


def _update(
    structure: Structure, value: Translator, half: Node, right: Vector, at: State
) -> Vector:
    drift = value.field({x: structure.drift_of(x) for x in right})
    residual = {x: right[x] - at[x] + half * drift[x] for x in right}
    return implicit_matrix(structure, value, half, list(right)).solve(residual)


def _iteration(
    structure: Structure, names: Sequence[sp.Symbol], known: Sequence[sp.Symbol]
) -> Subprogram:
    """One round of Newton's method, on inputs of its own. It keeps every linear invariant."""
    graph = Graph()
    at = {x: graph.input(x.name, LoopLevel.STATE) for x in known}
    right = {x: graph.input(f"{x.name} right", LoopLevel.STATE) for x in names}
    half, value = graph.input("half", LoopLevel.STATE), Translator(graph, at)
    moves, settled = _update(structure, value, half, right, at), graph.lift(True)
    for x in names:
        # A variable near 0 is only known as well as the terms that cancel in its equation.
        entries = {y: abs(half * value(e)) for y, e in structure.jacobian[x].items()}
        terms = graph.total(entry * abs(at[y]) for y, entry in entries.items()) + abs(right[x])
        size = abs(at[x]) + _SETTLED * terms / (1 + entries.get(x, graph.lift(0)))
        settled &= abs(moves[x]) <= _SETTLED * size + _UNDERFLOW
    results = (*(at[x] + moves[x] for x in names), settled)
    return Subprogram("newton step", (*at.values(), *right.values(), half), results)
