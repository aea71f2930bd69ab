"""A digest of expressions that is the same in every process."""

import sys
from collections.abc import Mapping
from hashlib import sha256

import sympy as sp
from sympy.core.singleton import Singleton
from sympy.core.symbol import Str

from .tables import Table

_KNOWN_PACKAGES = ("sympy", "nvsde")  # a key holds SymPy's version and nvsde's own source


class _Unknown(Exception):
    """Some part may mean more than can be written down here."""


def digest(value: object) -> str | None:
    """SHA-256 of nested tuples, mappings, text, numbers and SymPy objects.

    It is None if any part is not known to be fixed by its class's name and its contents, such as
    a user's own subclass or a Dummy. So equal digests always mean equal values.
    """
    seen: dict[int, tuple[str, sp.Basic]] = {}  # by id, as a class may define == as it likes

    def text(item: object) -> str:
        if isinstance(item, sp.MatrixBase):
            return f"Matrix{text((item.shape, sorted(item.todok().items())))}"
        if isinstance(item, sp.Basic):
            if id(item) not in seen:
                seen[id(item)] = _hash(text((_class_name(item), _contents(item)))), item
            return seen[id(item)][0]
        if isinstance(item, Mapping):
            return f"Mapping{text(list(item.items()))}"
        if isinstance(item, tuple | list):
            return f"({','.join(map(text, item))})"
        if isinstance(item, Table):
            return f"Table{text(item.name)}"
        if type(item) is int:
            return hex(item)  # Python limits the length of a decimal
        if item is None or isinstance(item, str | float | bool):
            return ascii(item)
        raise _Unknown

    try:
        return _hash(text(value))
    except _Unknown:
        return None


def _class_name(node: sp.Basic) -> str:
    """A name that stands for this class in every process."""
    kind = type(node)
    module = str(kind.__module__)
    is_listed = getattr(sys.modules.get(module), kind.__name__, None) is kind
    if module.partition(".")[0] not in _KNOWN_PACKAGES or not is_listed:
        raise _Unknown
    return f"{module}.{kind.__name__}"


def _contents(node: sp.Basic) -> object:
    """All that tells the node from others of its class."""
    if isinstance(type(node), Singleton):
        return ()
    if node.is_Rational:
        return int(node.p), int(node.q)
    if node.is_Float:
        return [*map(int, node._mpf_), node._prec]
    if isinstance(node, Str):
        return node.name
    if isinstance(node, sp.Symbol) and not isinstance(node, sp.Dummy | sp.Wild):
        return node.name, sorted(node.assumptions0.items())
    if node.args and node._hashable_content() == node.args:  # what SymPy's == compares
        return node.args
    raise _Unknown


def _hash(text: str) -> str:
    return sha256(text.encode()).hexdigest()
