"""Reverse differentiation of a graph, by the same rules as forward.

A rule is linear in each tangent. So with a node's adjoint in the place of one argument's tangent,
and 0 for the others, it gives that argument's share.
"""

import math
from collections import defaultdict
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from .graph import Node, override, select
from .operations import OPERATIONS, Kind
from .schedule import Branch, Schedule, schedule
from .tangent_rules import exp_derivatives, flat, is_set_up, matrix_exp
from .traversal import reachable
from .values import TableDeposit

Test = tuple[Node, bool]  # a condition, and the truth value that it must have
Target = Node | tuple[Node, int] | str  # a number, an entry of a list, or a table's name


class _Share(NamedTuple):
    """A term of an adjoint. It is 0 unless the tests pass, whatever `value` is.

    A branch that was not chosen may have an infinite tangent, which a factor of 0 would make NaN.
    """

    value: Node
    tests: frozenset[Test] = frozenset()

    def settled(self) -> Node:
        return select(_all_pass(self.tests, self.value), self.value, 0)


def _all_pass(tests: Iterable[Test], like: Node) -> Node:
    ordered = sorted(tests, key=lambda test: (test[0].serial, test[1]))
    return like.graph.all_of(condition if holds else ~condition for condition, holds in ordered)


def _merged(shares: Sequence[_Share]) -> _Share:
    first, common = shares[0].value, frozenset.intersection(*(share.tests for share in shares))
    values = defaultdict[frozenset[Test], list[Node]](list)
    for share in shares:
        values[share.tests - common].append(share.value)
    total = first.graph.total(
        _Share(first.graph.total(each), tests).settled() for tests, each in values.items()
    )
    lone = {test for tests in values if len(tests) == 1 for test in tests}
    if frozenset() in values or any((condition, not holds) in lone for condition, holds in lone):
        return _Share(total, common)
    some = first.graph.any_of(_all_pass(tests, first) for tests in values)
    return _Share(total, common | {(some, True)})


def moved_by(
    roots: Sequence[Node], sources: Collection[Node], tables: Collection[str]
) -> set[Node]:
    """The nodes under the roots that depend on those inputs or on those tables' values."""
    moved = set(sources)
    for node in reachable(roots):
        is_read = node.op == "lookup" and node.value.table in tables
        if is_read or (not moved.isdisjoint(node.args) and OPERATIONS[node.op].tangent is not flat):
            moved.add(node)
    return moved


def adjoints(
    seeds: Sequence[tuple[Node, Node]], sources: Collection[Node], tables: Collection[str]
) -> dict[Target, Node]:
    """The adjoints of the sources, given those of some roots. It may raise `NoDerivative`.

    A table's is that of a parallel shift. Computing it also deposits that of each coefficient.
    """
    roots = [root for root, _ in seeds]
    sweep = _Sweep(moved_by(roots, sources, tables), tables)
    for root, seed in seeds:
        sweep.give(root, _Share(seed))
    still = {node for node in reachable(roots) if node not in sweep.moved or node in sources}
    return sweep.back_through(schedule(roots, still))


def _through_exponential(
    y: Node, bars: Mapping[int, Node], moved: Sequence[Node]
) -> Iterable[tuple[Node, Node]]:
    """The adjoints of a matrix's entries, from those of its exponential.

    At set-up they are a product with its derivatives. Within a step they are the derivative of
    exp at the transpose, along the adjoints.
    """
    graph, n = y.graph, math.isqrt(len(y.args))
    if is_set_up(y):
        partials = exp_derivatives(y, moved, bars)
        product = graph.apply("linear", partials, *bars.values(), value=len(moved))
        return [(arg, product[k]) for k, arg in enumerate(moved)]
    transpose = [y.args[j * n + i] for i in range(n) for j in range(n)]
    along = [bars.get(k, graph.lift(0)) for k in range(n * n)]
    return zip(y.args, matrix_exp(y, *transpose, *along), strict=True)


class _Sweep:
    def __init__(self, moved: set[Node], tables: Collection[str]) -> None:
        self.moved, self.tables = moved, tables
        self.shares = defaultdict[Target, list[_Share]](list)
        self.reads = defaultdict[tuple[Any, ...], list[tuple[Node, Node]]](list)  # by their point

    def give(self, node: Node, share: _Share, entry: int | None = None) -> None:
        value, tests = share
        while value.op == "select" and any(side.is_constant(0) for side in value.args[1:]):
            condition, yes, no = value.args
            value, tests = (
                yes if no.is_constant(0) else no,
                tests | {(condition, no.is_constant(0))},
            )
        if node in self.moved and not value.is_constant(0):
            self.shares[node if entry is None else (node, entry)].append(_Share(value, tests))

    def _take(self, target: Target) -> _Share | None:
        return _merged(self.shares.pop(target)) if target in self.shares else None

    def back_through(self, plan: Schedule) -> dict[Target, Node]:
        """The adjoints of what the plan reads from outside."""
        for statement in reversed(plan.statements):
            if isinstance(statement, Branch):
                self._branch(statement)
                continue
            statement.graph.section = "adjoints"
            if statement.kind is Kind.LIST:
                self._list(statement)
            elif share := self._take(statement):
                self._number(statement, share)
        self._deposit()
        return {target: _merged(shares).settled() for target, shares in self.shares.items()}

    def _tangent(self, node: Node, arg: Node, tangent: Any) -> Any:
        zero = node.graph.lift(0)
        moves = (tangent if each is arg else self._tie(each) or zero for each in node.args)
        return OPERATIONS[node.op].tangent(node, *node.args, *moves)

    def _tie(self, node: Node) -> Node | None:
        """The tangent of a condition, as the forward rules give it."""
        if node.kind is not Kind.TRUTH or node not in self.moved:
            return None
        return self._tie(node.args[0]) if node.op == "not" else node

    def _moved_arguments(self, node: Node) -> list[Node]:
        return [a for a in dict.fromkeys(node.args) if a in self.moved and a.kind is not Kind.TRUTH]

    def _number(self, node: Node, share: _Share) -> None:
        if node.op == "item":
            return self.give(node.args[0], share, node.value)
        if node.op == "lookup" and node.value.table in self.tables:
            self.reads[node.value.table, *node.args].append((node, share.settled()))
        for arg in self._moved_arguments(node):
            self.give(arg, share._replace(value=self._tangent(node, arg, share.value)))

    def _list(self, node: Node) -> None:
        """Pass the adjoints of a list back to its arguments.

        A rule takes one tangent, and here there are many adjoints. So it goes entry by entry,
        except through a matrix exponential.
        """
        targets = [key for key in self.shares if isinstance(key, tuple) and key[0] is node]
        entries = {target[1]: _merged(self.shares.pop(target)) for target in targets}
        lift, moved = node.graph.lift, self._moved_arguments(node)
        if not (entries and moved):
            return
        if node.op == "matrix_exp":
            bars = {j: entries[j].settled() for j in sorted(entries)}
            some = node.graph.any_of(_all_pass(share.tests, node) for share in entries.values())
            tests = frozenset([] if some.op == "constant" else [(some, True)])
            for arg, bar in _through_exponential(node, bars, moved):
                self.give(arg, _Share(bar, tests))
            return
        for arg in moved:
            size = range(len(arg.args))  # a list that is an argument has an entry for each of its
            units: Mapping[Any, Any] = {None: lift(1)}
            if arg.kind is Kind.LIST:
                units = {i: [lift(float(i == j)) for j in size] for i in size}
            for place, unit in units.items():
                partials = self._tangent(node, arg, unit)
                for j, share in entries.items():
                    self.give(arg, share._replace(value=share.value * partials[j]), place)

    def _branch(self, branch: Branch) -> None:
        """The adjoints of its rare side are a rare branch too."""
        inner, condition, tests = _Sweep(self.moved, self.tables), branch.condition, []
        for member in branch.members:
            if share := self._take(member):
                tests.append(share.tests | {(condition, True)})
                inner.give(member.args[1], _Share(share.value, tests[-1]))
                self.give(member.args[2], _Share(share.value, share.tests | {(condition, False)}))
        rare = inner.back_through(branch.rare)
        zeros = dict.fromkeys(rare, condition.graph.lift(0))
        for target, value in override(condition, rare, zeros).items():
            self.shares[target].append(_Share(value, frozenset.intersection(*tests)))

    def _deposit(self) -> None:
        for (table, *where), reads in self.reads.items():
            graph, orders = where[0].graph, tuple(node.value.orders for node, _ in reads)
            what = TableDeposit(table, reads[0][0].value.terms, orders)
            shift = graph.apply("deposit", *where, *(weight for _, weight in reads), value=what)
            self.shares[table].append(_Share(shift))
