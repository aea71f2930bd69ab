"""The rates by which the runtime cuts a step of the stiff scheme into parts."""

from collections.abc import Iterable
from dataclasses import replace
from functools import cache, partial, reduce

import sympy as sp

from ..model.events import Event
from ..program.graph import LoopLevel, Node, apply, select, sqrt
from ..structure.structure import Structure
from ..symbolic.dependence import links_on_cycles
from ..symbolic.derivatives import derivative
from ..symbolic.trees import symbols_in
from ..time_dependence.pieces import MIDSTEP
from ..time_dependence.singular_times import STEP
from .program import Program

# A root's squared derivative over the rate. Beyond it, long steps lose 5% of the variance.
_SKEWED = 0.05


def with_speeds(program: Program) -> Program:
    """Add the runtime's `speeds`, `stiffnesses` and `couplings`, which are read with t at mid-step.

    A step must follow a growth, noise in proportion to its own variable, and the rates of whatever
    a Brownian bridge monitors or an event displaces.
    """
    stage, graph = program.step.stage, program.valid.graph
    structure, sde = stage.structure, stage.sde
    if not program.step.scheme.is_implicit:
        return program
    graph.section = "the rates"
    state = dict(zip(sde.state, program.state, strict=True))
    value = stage.given({MIDSTEP: stage.t, STEP: graph.lift(0)}).at(stage.timed(state, stage.t))
    jacobian = structure.jacobian

    def own(x: sp.Symbol) -> Node:
        return value(jacobian[x].get(x, sp.S.Zero))

    def mutual(x: sp.Symbol) -> dict[sp.Symbol, Node]:
        others = (y for y in jacobian[x] if y != x and x in jacobian[y])
        return {y: value(jacobian[x][y]) * value(jacobian[y][x]) for y in others}

    def rate(x: sp.Symbol) -> Node:
        """The size of the rates that act on x.

        Unlike a row's sum, it does not depend on the units of the variables.
        """
        return abs(own(x)) + graph.total(sqrt(abs(both)) for both in mutual(x).values())

    def eigenvalues(x: sp.Symbol, y: sp.Symbol) -> tuple[Node, Node]:
        """The centre and the square, where the two alone have the eigenvalues centre ± √square."""
        gap = 0.5 * (own(x) - own(y))
        return 0.5 * (own(x) + own(y)), gap * gap + mutual(x)[y]

    def pair(x: sp.Symbol, y: sp.Symbol) -> tuple[Node, Node]:
        """The growth of the two alone, and their frequency if they turn before they decay."""
        centre, square = eigenvalues(x, y)
        return centre + sqrt(square), select(-square > centre * centre, sqrt(-square), 0)

    @cache
    def decay(x: sp.Symbol) -> Node:
        """How fast x forgets its start. A rotation or a saddle, however fast, adds nothing."""
        rates = [-own(x)]
        for y in mutual(x):
            centre, square = eigenvalues(x, y)
            rates.append(-centre - sqrt(apply("at_least", square, 0)))
        return _largest(graph.lift(0), rates)

    def for_noise(x: sp.Symbol) -> Node:
        """The rate that a step must follow for the noise of x.

        A root is infinitely steep at 0, but there the law suffices on the drift's own scale.
        """
        row, squares = structure.rows[x].values(), {}
        for has_root in (False, True):
            noise = (structure.with_real_roots(c) for c in row if structure.has_root(c) == has_root)
            partials = [value(derivative(c, x)) for c in noise]
            squares[has_root] = graph.total(each * each for each in partials)
        return 2 * squares[False] + select(squares[True] <= _SKEWED * rate(x), 0, rate(x))

    implicit = [x for x in sde.state if x not in structure.linear_block]
    read = symbols_in(
        sp.Tuple(
            *(e for x in implicit for e in (structure.drift_of(x), *structure.rows[x].values()))
        )
    )
    damped = implicit if read.isdisjoint(structure.linear_block) else sde.state
    reset = _displaced(structure, (e for e in sde.events if e.at is None))
    jolted = _displaced(structure, (e for e in sde.events if e.rate is not None))
    bridged = symbols_in(
        sp.Tuple(*structure.ruled, *structure.noisy_edges, *program.pricing.observed.heights)
    )
    followed = [rate(x) for x in sde.state if x in reset or (x in bridged and structure.rows[x])]
    skewed = [for_noise(x) for x in implicit if structure.rows[x]]
    pairs = [pair(x, y) for x in implicit for y in mutual(x) if x.name < y.name]
    growing, ringing = [*map(own, implicit), *(p[0] for p in pairs)], [p[1] for p in pairs]
    noisy = [decay(x) for x in sde.state if structure.rows[x]]
    rates = (map(rate, damped), followed, skewed, map(rate, jolted), growing, ringing, noisy)

    def with_decays(entries: Iterable[sp.Expr]) -> list[tuple[Node, Node]]:
        """Each entry that depends on the state, and the fastest decay of a variable in it."""
        read = {e: [x for x in state if x in symbols_in(e)] for e in entries}
        return [(value(e), _largest(graph.lift(0), map(decay, xs))) for e, xs in read.items() if xs]

    couplings = with_decays(e for x in implicit for e in jacobian[x].values())
    couplings += [(each, graph.lift(0)) for each in skewed if each.loop_level == LoopLevel.STATE]
    decays = [decay(x) for x in implicit if couplings and decay(x).loop_level == LoopLevel.STATE]
    cyclic = links_on_cycles([(x, y) for x, row in jacobian.items() for y in row])
    stiffnesses = with_decays(
        e for x in implicit for y, e in jacobian[x].items() if (x, y) in cyclic
    )
    stiffnesses += [(each, each) for each in decays]
    indicators = {
        "speeds": [_largest(graph.lift(0), each) for each in rates],
        "stiffnesses": [node for pair in dict.fromkeys(stiffnesses) for node in pair],
        "couplings": [node for pair in dict.fromkeys(couplings) for node in pair],
    }
    return replace(program, indicators=indicators) if implicit or bridged or reset else program


def _displaced(structure: Structure, events: Iterable[Event]) -> list[sp.Symbol]:
    """The variables that these events change, those whose drift they change, and those that a
    random one reads.
    """
    moved, read = set[sp.Symbol](), set[sp.Symbol]()
    for event in events:
        moved.update(x for x, _ in event.changes)
        read.update(symbols_in(sp.Tuple(*event.formulas)) if event.rate is not None else ())
    return [x for x, row in structure.jacobian.items() if x in moved | read or moved & row.keys()]


def _largest(least: Node, nodes: Iterable[Node]) -> Node:
    """The largest of the nodes, or `least`. A NaN is passed over: the step itself will fail."""
    return reduce(partial(apply, "at_least"), dict.fromkeys(nodes), least)
