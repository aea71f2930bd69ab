"""Functions that closed-form flows need in order to stay accurate at singular parameter values.

Each has a definition in arbitrary precision (`exact`) and a formula for double precision
(`lowered`). Near a removable singularity that formula is a series, so its derivative is right too.
"""

from collections.abc import Iterable, Sequence
from functools import lru_cache
from itertools import combinations
from math import comb, factorial, isqrt
from typing import Any

import mpmath as mp
import numpy as np
import sympy as sp
from sympy.codegen.cfunctions import expm1, log1p

# The smallest normal double. SymPy would decide `x > 0` at once for a symbol declared positive.
_TINY = sp.Rational(1, 2**1022)
# exp(-UNDERFLOW) is still a normal double.
UNDERFLOW = 700


class Special(sp.Function):
    """A real function of real arguments with a stable formula in elementary functions.

    >>> Exprel(sp.Rational(1, 10**20)).evalf(22)
    1.000000000000000000005
    """

    is_real = True

    @staticmethod
    def exact(*args: Any) -> Any:
        """The value at mpmath numbers, in the working precision."""
        raise NotImplementedError

    def lowered(self) -> sp.Expr:
        """A formula that is stable in double precision. It may hold other Specials."""
        raise NotImplementedError

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        slots = [sp.Dummy(real=True) for _ in self.args]
        slope = self.func(*slots).lowered().diff(slots[argindex - 1])
        return slope.subs(dict(zip(slots, self.args, strict=True)), simultaneous=True)

    def _eval_evalf(self, prec: int) -> sp.Expr | None:
        return self._evalf_at(self.args, prec)

    def _evalf_at(self, args: Iterable[sp.Expr], prec: int) -> sp.Expr | None:
        numbers = [arg.evalf(prec // 3 + 20) for arg in args]
        if not all(number.is_Number and number.is_finite for number in numbers):
            return None
        with mp.workprec(prec + 60):
            value = self.exact(*(mp.mpf(sp.Float(n, precision=prec + 60)._mpf_) for n in numbers))
            return sp.Float(value, precision=prec)

    @classmethod
    def _imp_(cls, *args: Any) -> Any:
        """What `lambdify` calls: slow, but right for numbers and arrays alike."""
        if any(isinstance(arg, mp.mpf) for arg in args):
            return cls.exact(*map(mp.mpf, args))
        with mp.workprec(120):
            each = np.frompyfunc(lambda *a: cls.exact(*map(mp.mpf, a)), len(args), 1)
            return np.asarray(each(*(np.asarray(a, float) for a in args)), float)[()]


def _series(z: sp.Expr, coefficients: Sequence[sp.Expr]) -> sp.Expr:
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = coefficient + z * total
    return total


def _size(z: sp.Expr) -> sp.Expr:
    return sp.Abs(z, evaluate=z.is_number)


class Exprel(Special):
    """(exp(z) − 1)/z."""

    nargs = 1
    is_positive = True

    @classmethod
    def eval(cls, z: sp.Expr) -> sp.Expr | None:
        return sp.S.One if z.is_Number and z.is_zero else None

    @staticmethod
    def exact(*args: Any) -> Any:
        (z,) = args
        return mp.expm1(z) / z if z else mp.mpf(1)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return ExpDivided(0, self.args[0], self.args[0])

    def lowered(self) -> sp.Expr:
        (z,) = self.args
        near = _series(z, [sp.Rational(1, factorial(n + 1)) for n in range(7)])
        return sp.Piecewise((near, _size(z) < sp.Rational(1, 64)), (expm1(z) / z, True))


class ExpDivided(Special):
    """The divided difference of exp at any nodes, equal or not; φ_k(z) has k zeros and z."""

    @classmethod
    def eval(cls, *nodes: sp.Expr) -> sp.Expr | None:
        if len(set(nodes)) == 1:
            return sp.exp(nodes[0]) / factorial(len(nodes) - 1)
        if len(nodes) == 2 and sp.S.Zero in nodes:
            return Exprel(nodes[0] + nodes[1])
        ordered = tuple(sorted(nodes, key=sp.default_sort_key))
        return None if ordered == nodes else cls(*ordered)

    @staticmethod
    def exact(*args: Any) -> Any:
        low, *inner, high = sorted(args) if len(args) > 1 else args * 2
        order = len(args) - 1
        if high - low > 4:
            upper, lower = ExpDivided.exact(*inner, high), ExpDivided.exact(low, *inner)
            return (upper - lower) / (high - low)
        # Σ h_n(nodes − low)/(n + order)!, with h_n the complete symmetric polynomials.
        gaps = [node - low for node in (*inner, high)]
        total = mp.mpf(1) / factorial(order)
        partial, n = [total] * len(gaps), 0
        while partial[-1] > mp.eps * total:
            n, running = n + 1, 0
            for k, gap in enumerate(gaps):
                running = partial[k] = running + gap * partial[k] / (n + order)
            total += running
        return mp.exp(low) * total

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return ExpDivided(*self.args, self.args[argindex - 1])

    def lowered(self) -> sp.Expr:
        nodes = self.args
        distinct = sorted(dict.fromkeys(nodes), key=nodes.count, reverse=True)
        if len(nodes) == 2:
            a, b = nodes
            top = sp.Piecewise((a, a > b), (b, True))
            return sp.exp(top) * Exprel(sp.Piecewise((b - a, a > b), (a - b, True)))
        if len(distinct) == 2:
            return self._at_two_values(*distinct)
        if len(nodes) == 3:
            return self._at_three_values()
        n = len(nodes)
        steps = [nodes[i] if i == j else int(j == i + 1) for i in range(n) for j in range(n)]
        return ExpmEntry(0, n - 1, sp.Tuple(*steps))

    def _recurrence(self, a: sp.Expr, b: sp.Expr) -> sp.Expr:
        without_a, without_b = list(self.args), list(self.args)
        without_a.remove(a)
        without_b.remove(b)
        return (ExpDivided(*without_b) - ExpDivided(*without_a)) / (a - b)

    def _at_two_values(self, a: sp.Expr, b: sp.Expr) -> sp.Expr:
        order, repeats = len(self.args) - 1, self.args.count(b)
        radius = order - 1
        terms = [sp.Rational(1, factorial(order))]
        while terms[-1] * radius ** (len(terms) - 1) * 2**55 > terms[0]:
            n = len(terms)
            terms.append(sp.Rational(comb(n + repeats - 1, n), factorial(n + order)))
        near = sp.exp(a) * _series(b - a, terms)
        return sp.Piecewise((near, _size(b - a) < radius), (self._recurrence(a, b), True))

    def _at_three_values(self) -> sp.Expr:
        a, b, c = self.args
        rows = [
            _series(c - a, [sp.Rational(1, factorial(i + j + 2)) for j in range(18 - i)])
            for i in range(18)
        ]
        # The recurrence cancels least across the widest pair.
        pairs = list(combinations(self.args, 2))
        ab, ac, bc = (_size(p - q) for p, q in pairs)
        return sp.Piecewise(
            (sp.exp(a) * _series(b - a, rows), (ab < 1) & (ac < 1)),
            (self._recurrence(a, b), (ab >= ac) & (ab >= bc)),
            (self._recurrence(a, c), ac >= bc),
            (self._recurrence(b, c), True),
        )


class Logrel(Special):
    """log|1 + z|/z."""

    nargs = 1

    @classmethod
    def eval(cls, z: sp.Expr) -> sp.Expr | None:
        return sp.S.One if z.is_Number and z.is_zero else None

    @staticmethod
    def exact(*args: Any) -> Any:
        (z,) = args
        return mp.log1p(max(z, -2 - z)) / z if z else mp.mpf(1)

    def lowered(self) -> sp.Expr:
        (z,) = self.args
        near = _series(z, [sp.Rational((-1) ** n, n + 1) for n in range(7)])
        mirrored = sp.Piecewise((z, z > -1), (-2 - z, True))
        return sp.Piecewise((near, _size(z) < sp.Rational(1, 256)), (log1p(mirrored) / z, True))


class CoshRoot(Special):
    """cosh √z, which is cos √−z for negative z."""

    nargs = 1

    @classmethod
    def eval(cls, z: sp.Expr) -> sp.Expr | None:
        return sp.S.One if z.is_Number and z.is_zero else None

    @staticmethod
    def exact(*args: Any) -> Any:
        (z,) = args
        return mp.cosh(mp.sqrt(z)) if z > 0 else mp.cos(mp.sqrt(-z))

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return SinhcRoot(self.args[0]) / 2

    def lowered(self) -> sp.Expr:
        (z,) = self.args
        near = _series(z, [sp.Rational(1, factorial(2 * n)) for n in range(4)])
        root = sp.sqrt(_size(z))
        return sp.Piecewise(
            (near, _size(z) < sp.Rational(1, 1024)),
            ((sp.exp(root) + sp.exp(-root)) / 2, z > 0),
            (sp.cos(root), True),
        )


class SinhcRoot(Special):
    """sinh(√z)/√z, which is sin(√−z)/√−z for negative z."""

    nargs = 1

    @classmethod
    def eval(cls, z: sp.Expr) -> sp.Expr | None:
        return sp.S.One if z.is_Number and z.is_zero else None

    @staticmethod
    def exact(*args: Any) -> Any:
        (z,) = args
        return mp.sinh(mp.sqrt(z)) / mp.sqrt(z) if z > 0 else mp.sinc(mp.sqrt(-z))

    def lowered(self) -> sp.Expr:
        (z,) = self.args
        near = _series(z, [sp.Rational(1, factorial(2 * n + 1)) for n in range(7)])
        root = sp.sqrt(_size(z))
        return sp.Piecewise(
            (near, _size(z) < sp.Rational(1, 4)),
            ((sp.exp(root) - sp.exp(-root)) / (2 * root), z > 0),
            (sp.sin(root) / root, True),
        )


class _PairEntry(Special):
    """An entry in the first row of exp([[p, 1], [w, s]]), as a function of (p, s, w)."""

    nargs = 3
    column: int

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        p, s, w = self.args
        entry = ExpmEntry(0, self.column, sp.Tuple(p, 1, w, s))
        return entry.along([int(k == (0, 3, 2)[argindex - 1]) for k in range(4)])

    def lowered(self) -> sp.Expr:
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

    @staticmethod
    def exact(*args: Any) -> Any:
        x, c, a, b = args
        if x == 0:
            return abs(c * b * Exprel.exact(c * a)) ** (1 / c) if c > 0 else x
        push = b * Exprel.exact(-c * a) / x**c
        return x * mp.exp(a + push * Logrel.exact(c * push))

    def lowered(self) -> sp.Expr:
        x, c, a, b = self.args
        start, push, scale = power_parts(x, c, a, b)
        ratio = push / start
        near = _size(c * push) < start / 2
        exponent = sp.Piecewise(
            (a + ratio * Logrel(c * ratio), near),
            ((sp.log(_size(start + c * push)) + scale) / c, True),
        )
        value = sp.Piecewise((x, near), (1, True)) * sp.exp(exponent)
        return value if a == 0 else sp.Piecewise((0, (x < _TINY) & (c <= 0)), (value, True))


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

    def lowered(self) -> sp.Expr:
        y, k, m = self.args
        # After growing by exp(500), y sits at −k/m: the rest of the integral is linear in k.
        stiff = k > 500
        free = y * sp.Piecewise((sp.exp(500) / k, stiff), (Exprel(k), True))
        rest = sp.Piecewise(((500 - k) / m, stiff & (_size(y) > _TINY)), (0, True))
        return free * Logrel(-m * free) + rest


@lru_cache(maxsize=64)
def _expm(entries: tuple[Any, ...], precision: int) -> Any:
    n, norm = isqrt(len(entries)), sum(map(abs, entries))
    if not 0 < norm < 100:
        return mp.expm(mp.matrix([entries[i * n : (i + 1) * n] for i in range(n)]))
    # Scaling and squaring on big integers is 30 times faster than mpmath's matrices, and the
    # solver's check waits for it. The extra bits cover the smallest entry of the result.
    smallest = min(0, *(mp.mag(entry) for entry in entries if entry))
    halvings, bits = 12, precision + 64 + 3 * int(norm) - n * smallest
    m = np.array([int(mp.ldexp(e, bits - halvings)) for e in entries], object).reshape(n, n)
    total = term = np.eye(n, dtype=int).astype(object) << bits
    order = 0
    while abs(term).max() > 2:
        order += 1
        term = (term.dot(m) >> bits) // order
        total = total + term
    for _ in range(halvings):
        total = total.dot(total) >> bits
    return mp.matrix([[mp.ldexp(entry, -bits) for entry in row] for row in total])


class ExpmEntry(Special):
    """ExpmEntry(i, j, entries) is entry (i, j), from 0, of exp(M); `entries` is M row by row.

    It has no lowered form: the runtime computes it by scaling and squaring.
    """

    nargs = 3
    is_commutative = True

    @classmethod
    def eval(cls, i: sp.Expr, j: sp.Expr, entries: sp.Tuple) -> sp.Expr | None:
        return sp.Integer(int(i == j)) if all(entry == 0 for entry in entries) else None

    @staticmethod
    def exact(*args: Any) -> Any:
        """Takes i, j and then the entries one by one."""
        return _expm(args[2:], mp.mp.prec)[int(args[0]), int(args[1])]

    def along(self, direction: Sequence[sp.Expr]) -> sp.Expr:
        """The derivative as M moves along D: the upper right block of exp([[M, D], [0, M]])."""
        i, j, entries = self.args
        n = isqrt(len(entries))
        m, d = sp.Matrix(n, n, list(entries)), sp.Matrix(n, n, list(direction))
        return ExpmEntry(i, j + n, sp.Tuple(*m.row_join(d).col_join(sp.zeros(n).row_join(m))))

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        raise sp.core.function.ArgumentIndexError(self, argindex)

    def _eval_derivative(self, symbol: sp.Symbol) -> sp.Expr:
        return self.along([entry.diff(symbol) for entry in self.args[2]])

    def _eval_evalf(self, prec: int) -> sp.Expr | None:
        return self._evalf_at((*self.args[:2], *self.args[2]), prec)

    @classmethod
    def _imp_(cls, *args: Any) -> Any:
        i, j, entries = args
        if any(isinstance(entry, mp.mpf) for entry in entries):
            return cls.exact(i, j, *entries)
        from scipy.linalg import expm

        n = isqrt(len(entries))
        flat = np.stack(np.broadcast_arrays(*entries), axis=-1).astype(float)
        return expm(flat.reshape(*flat.shape[:-1], n, n))[..., i, j][()]
