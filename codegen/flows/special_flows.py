"""Special functions that are whole flows: of a 2×2 linear system, and of a power equation."""

from typing import Any

import mpmath as mp
import sympy as sp

from ..symbolic.special import (
    CoshRoot,
    ExpDivided,
    ExpmEntry,
    Exprel,
    Logrel,
    SinhcRoot,
    Special,
    fill,
    log_ratio,
    size,
)

# exp(-UNDERFLOW) is still a normal double.
UNDERFLOW = 700
SATURATED = 500  # a logistic variable that has grown by the exponential of this is at its limit


class _PairEntry(Special):
    """An entry in the first row of exp([[p, 1], [w, s]]), as a function of (p, s, w)."""

    nargs = 3
    column: int

    @classmethod
    def eval(cls, p: sp.Expr, s: sp.Expr, w: sp.Expr) -> sp.Expr | None:
        return ExpDivided(*(p, s)[: cls.column + 1]) if w == 0 else None

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        p, s, w = self.args
        entry = ExpmEntry(0, self.column, sp.Tuple(p, 1, w, s))
        return entry.along([int(k == (0, 3, 2)[argindex - 1]) for k in range(4)])

    def formula(self) -> sp.Expr:
        p, s, w = self.args
        d = (p - s) / 2
        z = d**2 + w
        # Well apart, the eigenvalues are p + (√z − d) and p − (√z + d). One bracket cancels,
        # and their product w gives it instead. No exponential is larger than the result.
        plus, minus = sp.sqrt(z) + d, sp.sqrt(z) - d
        high = sp.exp(sp.Piecewise((p + w / plus, d > 0), (s + w / minus, True)))
        low = sp.exp(sp.Piecewise((s - w / plus, d > 0), (p - w / minus, True)))
        apart, close = (high - low) / (2 * sp.sqrt(z)), SinhcRoot(z)
        if self.column == 0:
            apart = low + sp.Piecewise((plus, d > 0), (w / minus, True)) * apart
            close = CoshRoot(z) + d * close
        return sp.Piecewise((sp.exp((p + s) / 2) * close, z < 1), (apart, True))


class PairCross(_PairEntry):
    """Entry (0, 1) of exp([[p, 1], [w, s]]), for real, repeated or complex eigenvalues."""

    column = 1

    @staticmethod
    def exact(*args: Any) -> Any:
        p, s, w = args
        return mp.exp((p + s) / 2) * SinhcRoot.exact((p - s) ** 2 / 4 + w)


class PairDiagonal(_PairEntry):
    """Entry (0, 0) of exp([[p, 1], [w, s]]), for real, repeated or complex eigenvalues."""

    column = 0

    @staticmethod
    def exact(*args: Any) -> Any:
        p, s, w = args
        d = (p - s) / 2
        z = d * d + w
        if d < 0 < z:
            gap = w / (mp.sqrt(z) - d)
            return mp.exp(p - gap) + gap * PairCross.exact(p, s, w)
        return mp.exp((p + s) / 2) * (CoshRoot.exact(z) + d * SinhcRoot.exact(z))


def power_parts(x: sp.Expr, c: sp.Expr, a: sp.Expr, b: sp.Expr) -> tuple[sp.Expr, sp.Expr, sp.Expr]:
    """(start, push, scale) such that PowerFlow(x, c, a, b)^c = |start + c·push|·exp(scale).

    The scale takes up all exponential growth, so start and push cannot overflow.
    """
    if a == 0:
        return x**c, b, sp.S.Zero
    scale = sp.Max(c * a, 0, evaluate=False)
    decay = sp.exp(sp.Max(c * a - scale, -UNDERFLOW, evaluate=False))
    return x**c * decay, b * Exprel(c * a - 2 * scale), scale


class PowerFlow(Special):
    """Where x ≥ 0 is after unit time along a·x + b·x^(1 − c), as a function of (x, c, a, b).

    That is |x^c·exp(ca) + cb·Exprel(ca)|^(1/c), and x·exp(a + b) at c = 0.
    """

    nargs = 4

    @classmethod
    def eval(cls, x: sp.Expr, c: sp.Expr, a: sp.Expr, b: sp.Expr) -> sp.Expr | None:
        return x * sp.exp(a + b) if c == 0 or b == 0 else None

    @staticmethod
    def exact(*args: Any) -> Any:
        x, c, a, b = args
        if x == 0:
            return abs(c * b * Exprel.exact(c * a)) ** (1 / c) if c > 0 else x
        push = b * Exprel.exact(-c * a) / x**c
        return x * mp.exp(a + push * Logrel.exact(c * push))

    def formula(self) -> sp.Expr:
        x, c, a, b = self.args
        start, push, scale = power_parts(x, c, a, b)
        ratio = push / start
        near = size(c * push) < start / 2
        exponent = sp.Piecewise(
            (a + ratio * Logrel(c * ratio), near),
            ((sp.log(size(start + c * push)) + scale) / c, True),
        )
        value = sp.Piecewise((x, near), (1, True)) * sp.exp(exponent)
        return value if a == 0 else sp.Piecewise((0, (x <= 0) & (c <= 0)), (value, True))


class LogisticIntegral(Special):
    """The integral over unit time of the solution of y' = ky + my², as a function of (y, k, m)."""

    nargs = 3

    @classmethod
    def eval(cls, y: sp.Expr, k: sp.Expr, m: sp.Expr) -> sp.Expr | None:
        return y * Logrel(-m * y) if k == 0 else None

    @staticmethod
    def exact(*args: Any) -> Any:
        y, k, m = args
        free = y * Exprel.exact(k)
        return free * Logrel.exact(-m * free)

    def formula(self) -> sp.Expr:
        y, k, m = self.args
        # Once saturated, y sits at −k/m: the rest of the integral is linear in k.
        stiff = k > SATURATED
        free = y * sp.Piecewise((sp.exp(SATURATED) / k, stiff), (Exprel(k), True))
        rest = sp.Piecewise(((SATURATED - k) / m, stiff & (size(y) > 0)), (0, True))
        amount = sp.Symbol("amount", real=True)
        return fill(log_ratio(-m, amount), {amount: free}) + rest
