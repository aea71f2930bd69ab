"""What some operations hold besides their arguments."""

from dataclasses import dataclass, field, replace
from typing import Any


@dataclass(frozen=True)
class TableAxis:
    table: str
    axis: int


@dataclass(frozen=True)
class TableRead:
    table: str
    terms: tuple[int, ...]  # of a cell's polynomial along each axis
    orders: tuple[int, ...]  # of the derivative along each axis
    point: Any = field(default=None, compare=False)  # as the model writes it

    def differentiated(self, axis: int) -> "TableRead":
        return replace(self, orders=tuple(n + (k == axis) for k, n in enumerate(self.orders)))


@dataclass(frozen=True)
class TableSite:
    """What follows the readings of a table at one of the model's points, such as one asset's."""

    table: str
    terms: tuple[int, ...]
    point: Any

    @classmethod
    def of(cls, read: TableRead) -> "TableSite":
        return cls(read.table, read.terms, read.point)


@dataclass(frozen=True, eq=False)
class TableDeposit:
    """The adding of adjoints to a table's coefficients. Each acts once, so no two are equal."""

    table: str
    terms: tuple[int, ...]
    orders: tuple[tuple[int, ...], ...]  # of each lookup at this point


@dataclass(frozen=True)
class Numbers:
    """A series, highest power first, or a matrix by rows. A module lists them under `name`."""

    name: str
    entries: tuple[float, ...]

    def differentiated(self) -> "Numbers":
        powers = range(len(self.entries) - 1, 0, -1)
        entries = tuple(n * c for n, c in zip(powers, self.entries, strict=False))
        return Numbers(f"{self.name} derivative", entries or (0.0,))


@dataclass(frozen=True)
class ExpDerivatives:
    """Which derivatives of a matrix exponential are taken, as the runtime's function takes them."""

    directions: tuple[int, ...]  # for each entry of the matrix, the one that moves it, or -1
    wanted: tuple[int, ...]  # entries of the exponential


@dataclass(frozen=True)
class Gathered:
    """For each entry of a matrix, the parameter that multiplies it, or "".

    They are read from the packed parameters in a loop. So the graph shows no dependence on them.
    """

    parameters: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class Subprogram:
    """Nodes of a graph of its own, which a loop of the runtime calls as a function."""

    name: str
    inputs: tuple[Any, ...]
    results: tuple[Any, ...]
