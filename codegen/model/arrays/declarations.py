"""What a model with arrays names: its variables, drivers and parameters, and their real parts."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import sympy as sp

from ...runtime.data.layout import part_names
from .entries import Array, Role, Sizes

MOST_AXES = 3
_FACTS = ("positive", "negative", "nonnegative", "nonpositive", "integer", "even", "odd")


def facts_of(written: Any) -> tuple[str, ...]:
    """What the user declared of a symbol, or of an array's entries."""
    if isinstance(written, sp.MatrixExpr):
        return ()
    return tuple(fact for fact in _FACTS if getattr(written, f"is_{fact}"))


def is_complex_by_declaration(written: Any) -> bool:
    """Whether a symbol or an array was made with complex=True."""
    return not isinstance(written, sp.MatrixExpr) and bool(
        written.is_complex and not written.is_real
    )


@dataclass(frozen=True)
class Declared:
    """One name of the model. A matrix has no axis where its size is 1."""

    name: str
    shape: Sizes
    role: Role
    is_complex: bool = False
    facts: tuple[str, ...] = ()
    is_column: bool = False
    letters: tuple[str, ...] = ()  # the user's names for its indices

    @cached_property
    def arrays(self) -> tuple[Array, ...]:
        """Its real array, or those of its real and imaginary parts."""
        names = part_names(self.name) if self.is_complex else [self.name]
        return tuple(Array(name, self.shape, self.role, self.facts) for name in names)

    @cached_property
    def reals(self) -> tuple[Array | sp.Symbol, ...]:
        """The same, except that a plain parameter is a plain symbol."""
        if self.shape or self.role is not Role.PARAMETER:
            return self.arrays
        facts = dict.fromkeys(("real", *self.facts), True)
        return tuple(sp.Symbol(array.name, **facts) for array in self.arrays)

    def __getitem__(self, indices: Any) -> sp.Expr:
        parts = [x[indices] if isinstance(x, Array) else x for x in self.reals]
        return parts[0] + sp.I * parts[1] if self.is_complex else parts[0]
