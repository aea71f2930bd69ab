"""Entries of exp(θM), for M a chain of blocks with a single 1 from each block to the next."""

from dataclasses import dataclass
from functools import lru_cache

import sympy as sp

from ..symbolic.special import CoshRoot, ExpDivided, ExpmEntry, SinhcRoot
from .solution import NoClosedForm
from .special_flows import PairCross, PairDiagonal

Rows = tuple[tuple[sp.Expr, ...], ...]
# (k, f) stands for θ^k·f. The power is kept apart so that sums can be nested in θ.
Entry = tuple[int, sp.Expr]

LARGEST_MATRIX = 10


@dataclass(frozen=True)
class Link:
    """A block of a chain, which enters it at `row` and leaves it at `column`."""

    matrix: Rows
    row: int = 0
    column: int = 0


def chain_entry(chain: tuple[Link, ...], theta: sp.Symbol) -> Entry:
    """The entry from the first link's row to the last link's column."""
    blocks = [link for link in chain if len(link.matrix) > 1]
    rates = [link.matrix[0][0] for link in chain if len(link.matrix) == 1]
    if not blocks:
        return len(chain) - 1, ExpDivided(*(rate * theta for rate in rates))
    first = blocks[0]
    if len(chain) == 1 and len(first.matrix) == 2:
        return _pair(first, theta)
    if len(chain) == 1 and (turning := _rodrigues(first.matrix, theta)) is not None:
        return 0, turning[first.row, first.column]
    if len(chain) == 2 and rates == [0] and len(first.matrix) == 2:
        (p, q), (r, s) = first.matrix
        if p == s == 0:
            z = q * r * theta**2
            if first.row == first.column:
                return 1, SinhcRoot(z)
            return 2, first.matrix[first.row][first.column] * SinhcRoot(z / 4) ** 2 / 2
    return len(chain) - 1, _general(chain, theta)


def _pair(link: Link, theta: sp.Symbol) -> Entry:
    i, j, m = link.row, link.column, link.matrix
    p, s, product = m[i][i] * theta, m[1 - i][1 - i] * theta, m[0][1] * m[1][0]
    z = product * theta**2
    if p == s and sp.expand(m[0][1] + m[1][0]) == 0:
        angle = m[0][1] * theta
        return 0, sp.exp(p) * (sp.cos(angle) if i == j else (j - i) * sp.sin(angle))
    if p == s and (p == 0 or product.is_nonpositive):
        return (0, sp.exp(p) * CoshRoot(z)) if i == j else (1, m[i][j] * sp.exp(p) * SinhcRoot(z))
    if i == j:
        return 0, PairDiagonal(p, s, z)
    return 1, m[i][j] * PairCross(m[0][0] * theta, m[1][1] * theta, z)


@lru_cache(maxsize=64)
def _rodrigues(rows: Rows, theta: sp.Symbol) -> sp.Matrix | None:
    """exp(θM) where M = shift + N and N³ = λN, as for every rotation in three dimensions."""
    n, shift = len(rows), rows[0][0]
    if n > 4 or any(rows[i][i] != shift for i in range(n)):
        return None
    skew = sp.Matrix(rows) - shift * sp.eye(n)
    square = skew * skew
    rate = square.trace() / 2
    if not (shift == 0 or rate.is_nonpositive):
        return None
    if any(sp.expand(entry) != 0 for entry in square * skew - rate * skew):
        return None
    z = rate * theta**2
    first, second = theta * SinhcRoot(z), theta**2 * SinhcRoot(z / 4) ** 2 / 2
    return sp.exp(shift * theta) * (sp.eye(n) + first * skew + second * square)


def _general(chain: tuple[Link, ...], theta: sp.Symbol) -> sp.Expr:
    n = sum(len(link.matrix) for link in chain)
    if n > LARGEST_MATRIX:
        raise NoClosedForm("its linear system is too large")
    entries = [sp.S.Zero] * (n * n)
    offset, leaving = 0, -1
    for link in chain:
        for i, row in enumerate(link.matrix, start=offset):
            entries[i * n + offset : i * n + offset + len(row)] = [e * theta for e in row]
        if leaving >= 0:
            entries[leaving * n + offset + link.row] = sp.S.One
        leaving = offset + link.column
        offset += len(link.matrix)
    return ExpmEntry(chain[0].row, leaving, sp.Tuple(*entries))
