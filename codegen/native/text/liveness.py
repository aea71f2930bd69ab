"""Which statements of a function matter. A C compiler would warn of the others."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from typing import NamedTuple

from .statements import (
    Block,
    CFunction,
    Effect,
    Home,
    IfElse,
    Statement,
    Storage,
    Value,
    While,
    nested,
)

Part = Statement | Storage


class Liveness(NamedTuple):
    live: set[Part]
    uses: Counter[Part]
    inlined: set[Value]  # used once, in their own block, so they need no name
    outlasting: set[Value]  # computed for a loop's condition, and used after that loop


def liveness_of(function: CFunction) -> Liveness:
    """Follow back from what the caller can see: the result, and the writes to its arrays."""
    places = {statement: (block, owner) for statement, block, owner in nested(function.body)}
    writes: dict[Storage, list[Part]] = defaultdict(list)
    waiting: list[Part] = [function.result] if function.result else []
    for statement in places:
        if isinstance(statement, Effect):
            target = statement.target
            is_seen = target is None or target.home is Home.ARGUMENT
            (waiting if is_seen or target is None else writes[target]).append(statement)
        elif isinstance(statement, While) and statement.waits:
            waiting.append(statement)

    def outlasts(x: Value, user: Statement) -> bool:
        block, loop = places[x]
        if not (isinstance(loop, While) and block is loop.test):
            return False
        outer: Statement | None = user
        while outer and outer is not loop:
            outer = places[outer][1]
        return outer is None

    live, uses, elsewhere, outlasting = set[Part](), Counter(waiting), set[Part](), set[Value]()
    while waiting:
        if (part := waiting.pop()) in live:
            continue
        live.add(part)
        if isinstance(part, Storage):
            waiting += writes[part]
        elif part in places:
            block, owner = places[part]
            operands, used_in = _operands(part, block)
            uses.update(operands)
            outside = [
                x
                for x in operands
                if isinstance(x, Value) and x in places and places[x][0] is not used_in
            ]
            elsewhere.update(outside)
            outlasting.update(x for x in outside if outlasts(x, part))
            waiting += [*operands, owner] if owner else operands
    values = (x for x in live if isinstance(x, Value) and not x.name)
    return Liveness(
        live, uses, {x for x in values if uses[x] == 1 and x not in elsewhere}, outlasting
    )


def _operands(statement: Statement, block: Block) -> tuple[Sequence[Part], Block]:
    """What a statement of this block reads, and the block in which it does so."""
    if isinstance(statement, While):
        assert statement.condition is not None
        return [statement.condition], statement.test
    if isinstance(statement, IfElse):
        return [statement.condition], block
    return (statement.operands if isinstance(statement, Value | Effect) else ()), block
