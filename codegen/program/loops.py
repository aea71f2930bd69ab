"""Parts of a schedule that repeat one formula, rolled up into loops so that LLVM sees it once.

A *cone* is a node with all that only it needs. Cones of one shape that do not depend on one another
are one loop over what differs between them. So are the terms of one shape in a long sum.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

from .graph import Graph, LoopLevel, Node
from .operations import OPERATIONS, Kind
from .schedule import Branch, Schedule, schedule
from .traversal import reachable

_FEWEST = 8  # turns of a loop: LLVM would unroll a shorter one
_WORTH_A_SUM, _WORTH_A_LOOP = 64, 128  # nodes that a loop must save
# A loop over equations takes 40% less time to compile and 20% more to run. So it is kept for
# schedules that would take LLVM over five seconds.
_LONG_SCHEDULE = 10_000
_SUMS = ("add", "sub")


@dataclass(frozen=True)
class Loop:
    """One formula for each of the members. Its body is in a graph of its own."""

    members: Sequence[Node]
    body: Schedule
    columns: Mapping[Node, Sequence[Node]]  # the inputs that differ, with what each member has
    shared: Mapping[Node, Node]  # the other inputs

    @property
    def reads(self) -> list[Node]:
        return [*self.shared.values(), *(node for each in self.columns.values() for node in each)]


class Addend(NamedTuple):
    value: Node | Loop  # a loop stands for the sum of its members
    is_subtracted: bool


@dataclass(frozen=True)
class LongSum:
    total: Node
    terms: Sequence[Addend]


Statement: TypeAlias = Node | Branch | Loop | LongSum


def with_loops(plan: Schedule) -> Sequence[Statement]:
    """The schedule's statements, with loops in the place of those that repeat a formula."""
    if len(plan.statements) < _WORTH_A_SUM:
        return plan.statements
    cones, sums = _Cones(plan), dict[Node, LongSum]()
    for total, terms in cones.sums.items():
        if found := _long_sum(cones, total, terms):
            sums[total] = found
    summed = {m for each in sums.values() for term in each.terms for m in _members(term.value)}
    groups = defaultdict[Any, list[Node]](list)
    for root in cones.inside if len(plan.statements) >= _LONG_SCHEDULE else ():
        if root not in summed:
            groups[cones.depths[root], cones.shape(root)].append(root)
    loops = (cones.loop(members, _WORTH_A_LOOP, results=1) for members in groups.values())
    made: dict[Node, Statement] = {m: loop for loop in loops if loop for m in loop.members}
    return _ordered(plan, cones, {**made, **sums}) if made or sums else plan.statements


def _members(value: Node | Loop) -> Sequence[Node]:
    return value.members if isinstance(value, Loop) else ()


def _long_sum(cones: "_Cones", total: Node, terms: Sequence[tuple[Node, bool]]) -> LongSum | None:
    """The sum with a loop for each shape that many of its terms have, if there is any."""
    groups, found = defaultdict[Any, list[Node]](list), list[Addend]()
    for node, is_subtracted in terms:
        is_own = node in cones.inside and len(cones.users[node]) == 1
        groups[is_subtracted, cones.shape(node) if is_own else node].append(node)
    for (is_subtracted, shape), members in groups.items():
        loop = None if isinstance(shape, Node) else cones.loop(members, _WORTH_A_SUM, results=0)
        found += [Addend(value, is_subtracted) for value in ([loop] if loop else members)]
    return LongSum(total, found) if len(found) < len(terms) else None


def _is_plain(node: Node) -> bool:
    """Whether a loop's body may hold it: a function of numbers, any of which may vary."""
    if any(each.kind is Kind.LIST for each in (node, *node.args)):
        return False
    is_order = any(arg.op == "input" and arg.kind is Kind.TRUTH for arg in node.args)
    return not (is_order or node.op == "root_power" or "data" in OPERATIONS[node.op].form.text)


class _Cones:
    """A schedule's cones, its long sums, and what each of its statements reads."""

    def __init__(self, plan: Schedule) -> None:
        self.statement_of: dict[Node, Node | Branch] = {}
        self.needs: dict[Node, Sequence[Node]] = {}
        self.users = defaultdict[Node, list[Node | None]](list)  # None is the caller
        for statement in plan.statements:
            members = statement.members if isinstance(statement, Branch) else [statement]
            needs = self._needs(statement)
            for node in needs:
                self.users[node].append(members[0])
            self.statement_of |= dict.fromkeys(members, statement)
            self.needs |= dict.fromkeys(members, needs)
        for node in plan.results:
            self.users[node].append(None)
        self.sums, links = self._long_sums()
        self.inside = self._cones(links)
        self.depths: dict[Node, int] = {}  # the most cones and other statements that lead to it
        for node, needs in self.needs.items():
            before = max((self.depths.get(each, 0) for each in needs), default=0)
            self.depths[node] = before + (node in self.inside or node not in self._owners)

    def _needs(self, statement: Node | Branch) -> Sequence[Node]:
        if isinstance(statement, Node):
            return statement.args
        rare = {*statement.members, *_nodes_in(statement.rare)}
        found = reachable(statement.members, lambda node: node.args if node in rare else ())
        return [node for node in found if node not in rare]

    def _long_sums(self) -> tuple[dict[Node, list[tuple[Node, bool]]], set[Node]]:
        """The terms of each long sum, and whether each is subtracted; and the nodes that add."""
        sums, links, seen = {}, set[Node](), set[Node]()
        for total in reversed(self.needs):
            chain, terms, node = list[Node](), [], total
            while node.op in _SUMS and node in self.needs and node not in seen:
                if chain and len(self.users[node]) > 1:
                    break
                chain.append(node)
                terms.append((node.args[1], node.op == "sub"))
                node = node.args[0]
            seen.update(chain)
            if len(chain) >= _FEWEST:
                sums[total] = [(node, False), *reversed(terms)]
                links.update(chain)
        return sums, links

    def _cones(self, links: set[Node]) -> dict[Node, set[Node]]:
        """The nodes of each cone, by its root."""
        self._owners: dict[Node | None, Node] = {}
        inside = defaultdict[Node, set[Node]](set)
        for node in reversed(self.needs):
            if self.statement_of[node] is node and node not in links and _is_plain(node):
                owner, *others = {self._owners.get(user) for user in self.users[node]}
                self._owners[node] = node if others or owner is None else owner
                inside[self._owners[node]].add(node)
        return dict(reversed(inside.items()))

    def _walk(self, root: Node) -> tuple[list[tuple[Any, ...]], list[Node]]:
        """A cone's operations, each after its arguments; and a leaf for each use of one.

        An argument is the number of an operation, or the complement of a leaf's.
        """
        inside, numbers, waiting = self.inside[root], dict[Node, int](), [root]
        operations, leaves = list[tuple[Any, ...]](), list[Node]()
        while waiting:
            node = waiting[-1]
            if ahead := [arg for arg in node.args if arg in inside and arg not in numbers]:
                waiting += reversed(ahead)
            elif waiting.pop() not in numbers:
                places = []
                for arg in node.args:
                    places.append(numbers[arg] if arg in inside else ~len(leaves))
                    leaves += [] if arg in inside else [arg]
                numbers[node] = len(operations)
                operations.append((node.op, node.value, *places))
        return operations, leaves

    def shape(self, root: Node) -> tuple[Any, ...]:
        return tuple(self._walk(root)[0])

    def loop(self, members: Sequence[Node], worth: int, results: int) -> Loop | None:
        """The loop for cones of one shape, if it saves so many nodes. Each stores `results`."""
        if len(members) < _FEWEST or members[0].kind is not Kind.REAL:
            return None
        places = list(zip(*(self._walk(member)[1] for member in members), strict=True))
        differing = [column for column in dict.fromkeys(places) if len(set(column)) > 1]
        moved = results + sum(any(node.op != "constant" for node in each) for each in differing)
        operations = self.shape(members[0])
        if any(column[0].kind is not Kind.REAL for column in differing) or not differing:
            return None
        # A column of nodes costs an address and a store for each member. A sum saves an addition.
        if len(members) * (len(operations) + 1 - results - 2 * moved) < worth:
            return None
        graph, inputs, nodes = Graph(), dict[tuple[Node, ...], Node](), list[Node]()
        for column in dict.fromkeys(places):
            if column in differing or column[0].op != "constant":
                inputs[column] = graph.input("", LoopLevel.STATE, column[0].kind is Kind.TRUTH)
        leaves = [inputs.get(column) or graph.lift(column[0].value) for column in places]
        for op, value, *args in operations:
            operands = (nodes[k] if k >= 0 else leaves[~k] for k in args)
            nodes.append(graph.apply(op, *operands, value=value))
        columns = {inputs[column]: column for column in differing}
        shared = {node: column[0] for column, node in inputs.items() if node not in columns}
        return Loop(members, schedule(nodes[-1:], inputs.values()), columns, shared)


def _nodes_in(plan: Schedule) -> Iterator[Node]:
    for statement in plan.statements:
        if isinstance(statement, Branch):
            yield from (*statement.members, *_nodes_in(statement.rare))
        else:
            yield statement


def _ordered(plan: Schedule, cones: _Cones, made: Mapping[Node, Statement]) -> list[Statement]:
    """The statements that are still needed, in their old order where that is possible."""

    def reads(node: Node) -> list[Node]:
        found: Sequence[Node] = cones.needs[node]
        if isinstance(statement := made.get(node), Loop):
            found = statement.reads
        elif isinstance(statement, LongSum):
            values = (term.value for term in statement.terms)
            found = [x for v in values for x in (v.reads if isinstance(v, Loop) else [v])]
        return [each for each in found if each in cones.needs]

    needed = set(reachable((node for node in plan.results if node in cones.needs), reads))
    waiting = [node for node in reversed(cones.needs) if node in needed]
    statements, done = list[Statement](), set[Node]()
    while waiting:
        if (node := waiting[-1]) in done:
            waiting.pop()
        elif ahead := [each for each in reads(node) if each not in done]:
            waiting += reversed(ahead)
        else:
            statements.append(statement := made.get(node) or cones.statement_of[node])
            done.update(statement.members if isinstance(statement, Loop | Branch) else [node])
    return statements
