"""Numbers, lists and blocks as source text."""

import math
from collections.abc import Iterable

ONE_LINE = 56  # columns of an expression, which leaves room for a name and the deepest indent
_WRAPPED = 68  # of the lines of a longer one


def number(value: float) -> str:
    if math.isfinite(value):
        return repr(value)
    return "math.nan" if math.isnan(value) else "math.inf" if value > 0 else "-math.inf"


def listed(items: Iterable[str], brackets: str = "[]", room: int = ONE_LINE) -> str:
    """A list display, on one line if it fits in so many columns."""
    items = list(items)
    comma = "," if brackets == "()" and len(items) == 1 else ""
    if sum(len(item) + 2 for item in items) <= room and not any("\n" in item for item in items):
        return f"{brackets[0]}{', '.join(items)}{comma}{brackets[1]}"
    lines = [""]
    for item in items:
        if lines[-1] and (len(lines[-1]) + len(item) > _WRAPPED or "\n" in item + lines[-1]):
            lines.append("")
        lines[-1] += f" {item},".replace("\n", "\n    ")
    return "\n".join([brackets[0], *(f"   {line}" for line in lines), brackets[1]])


def indented(lines: Iterable[str]) -> list[str]:
    return [f"    {part}" if part else "" for line in lines for part in line.split("\n")]
