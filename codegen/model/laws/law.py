"""What is known of a law. Each field that is a function takes the law's parameters last."""

from collections.abc import Callable
from typing import NamedTuple

import sympy as sp


class Law(NamedTuple):
    value: Callable[..., sp.Expr]  # of a standard draw
    log_density: Callable[..., sp.Expr]  # of a point; -oo outside the support
    support: Callable[..., tuple[sp.Expr, sp.Expr]]
    positive: Callable[..., list[sp.Expr]] = lambda *_: []  # what must be, of the parameters
    nonnegative: Callable[..., list[sp.Expr]] = lambda *_: []
    from_normal: bool = False  # the draw is a standard normal, and otherwise uniform on (0, 1)
    is_discrete: bool = False


def real_line(*_: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    return -sp.oo, sp.oo


def half_line(*_: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    return sp.S.Zero, sp.oo
