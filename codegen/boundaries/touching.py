"""Two laws of a Brownian bridge. `variance` is that of the whole step."""

from ..program.graph import Node, apply, exp, select, sqrt


def crossing_chance(before: Node, after: Node, variance: Node) -> Node:
    """That a Brownian bridge between these heights above a level touches it."""
    return select((before > 0) & (after > 0), exp(-2 * before * after / variance), 1)


def highest_rise(rise: Node, variance: Node, uniform: Node) -> Node:
    """The maximum, above the start, that is passed with the chance `uniform`."""
    return 0.5 * (rise + sqrt(rise * rise - 2 * variance * apply("log", uniform)))
