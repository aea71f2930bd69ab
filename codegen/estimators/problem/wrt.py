"""What `wrt` asks for: symbols, tables, the horizon, and pairs for second derivatives."""

from collections.abc import Collection, Mapping, Sequence
from typing import Any, TypeAlias

import sympy as sp

from ...model.expressions import as_list
from ...model.request import Variable
from ...model.tables import Table
from ...runtime.data.arguments import by_name
from ...runtime.data.labels import label_name

Wanted: TypeAlias = Variable | tuple[sp.Symbol, sp.Symbol]

_HORIZON_NAMES = ("t", "T")  # they mean the horizon, unless the problem has another use for them


def read_wrt(
    given: Any, symbols: Sequence[sp.Symbol], tables: Collection[str], arrays: Collection[str]
) -> tuple[Wanted, ...]:
    known: dict[str, Variable] = {name: sp.Symbol(name) for name in _HORIZON_NAMES}
    known |= {x.name: x for x in symbols} | {name: Table(name) for name in tables}

    def variable(key: Any) -> Variable:
        [name] = by_name("symbol in wrt", {key: None}, known)
        is_horizon = known[name] not in symbols and name not in tables
        return key if is_horizon and isinstance(key, sp.Symbol) else known[name]

    def wanted(item: Any) -> Wanted:
        if isinstance(item, str) and item not in known and "," in item:
            item = [name.strip() for name in item.split(",")]
        if not isinstance(item, list | tuple | sp.Tuple):
            return variable(item)
        pair = tuple(map(variable, item))
        if len(pair) != 2 or any(isinstance(x, Table) for x in pair):
            raise ValueError(
                f"wrt holds {tuple(item)}, but a second derivative takes a pair of symbols, and no "
                "table. To shift a whole table, add a parameter to it in the model"
            )
        return pair

    def entries(item: Any) -> list[Any]:
        if isinstance(item, list | tuple) or (array := label_name(item)) not in arrays:
            return [item]
        return [name for name in known if f"({array}[" in f"({name}"] or [item]

    items = [x for item in keys_of(given) for x in entries(item)]
    return tuple({names_of(each): each for each in map(wanted, items)}.values())


def keys_of(given: Any) -> list[Any]:
    """The entries of `wrt`, which is one, a list, or a dict that gives them tolerances."""
    return [] if given is None else list(given) if isinstance(given, Mapping) else as_list(given)


def variables_of(wanted: Any) -> tuple[Any, ...]:
    return tuple(wanted) if isinstance(wanted, tuple) else (wanted,)


def names_of(wanted: Any) -> tuple[str, ...]:
    """The names in an entry of `wrt`, the same for either order of a pair."""
    return tuple(sorted(map(label_name, variables_of(wanted))))


def title_of(wanted: Wanted) -> str:
    return ",".join(map(label_name, variables_of(wanted)))
