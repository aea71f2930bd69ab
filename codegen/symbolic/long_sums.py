"""Long sums that many equations share, such as a mean field or a measured signal."""

import sympy as sp

from .trees import symbols_in

_LONG = 12  # symbols in a sum: with fewer, a copy in each equation costs little
PRODUCT_ROUNDING = 4 * 2.0**-52  # by which two rounded products of the same floats may differ


def is_long(e: sp.Basic, parts: int = 1) -> bool:
    """Whether it is a long sum, if each of its symbols has so many real parts."""
    return bool(e.is_Add and parts * len(symbols_in(e)) >= _LONG)


def long_sums_in(e: sp.Basic) -> list[sp.Expr]:
    """The outermost long sums that are a factor in it, or an argument of a function."""
    if len(symbols_in(e)) < _LONG:
        return []
    found = (total for arg in e.args for total in ([arg] if is_long(arg) else long_sums_in(arg)))
    return list(dict.fromkeys(found))


class Multiples:
    """Finds a sum again after SymPy has multiplied each of its terms by a number.

    >>> x, y = sp.symbols("x y")
    >>> multiples = Multiples()
    >>> multiples.of(x + 2 * y), multiples.of(3 * (x + 2 * y))
    ((1, x + 2*y), (3, x + 2*y))
    """

    def __init__(self) -> None:
        self._seen: dict[frozenset[sp.Expr], list[sp.Expr]] = {}

    def of(self, total: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
        """A number, and the first sum that was met of which this is that multiple."""
        weights = total.as_coefficients_dict()
        alike = self._seen.setdefault(frozenset(weights), [])
        for known in alike:
            first, *others = (weights[term] / c for term, c in known.as_coefficients_dict().items())
            if known == total or all(_agree(first, other) for other in others):
                return sp.S.One if known == total else first, known
        alike.append(total)
        return sp.S.One, total


def _agree(a: sp.Expr, b: sp.Expr) -> bool:
    slack = 0 if a.is_Rational and b.is_Rational else PRODUCT_ROUNDING
    return bool(abs(a - b) <= slack * abs(a))
