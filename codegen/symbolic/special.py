"""Special functions that stay accurate at a removable singularity, such as (exp(z) − 1)/z.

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

    def formula(self) -> sp.Expr:
        """What `lowered` gives, when each argument is 0 or a plain real symbol."""
        raise NotImplementedError

    def lowered(self) -> sp.Expr:
        """A formula that is stable in double precision. It may hold other Specials.

        The arguments go in unevaluated. SymPy would otherwise reorder the arithmetic, and settle
        conditions for a symbol that is declared positive but is zero at run time.
        """
        distinct = dict.fromkeys(arg for arg in self.args if arg != 0)
        slots = {arg: sp.Symbol(f"z{k}", real=True) for k, arg in enumerate(distinct)}
        formula = _formula(self.func, tuple(slots.get(arg, arg) for arg in self.args))
        return fill(formula, {slot: arg for arg, slot in slots.items()})

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        slots = [sp.Dummy(real=True) for _ in self.args]
        partial = self.func(*slots).formula().diff(slots[argindex - 1])
        return partial.subs(dict(zip(slots, self.args, strict=True)), simultaneous=True)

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


@lru_cache(maxsize=256)
def _formula(function: type[Special], slots: tuple[sp.Expr, ...]) -> sp.Expr:
    return function(*slots, evaluate=False).formula()


def fill(expr: sp.Basic, done: dict[sp.Basic, sp.Basic]) -> sp.Basic:
    """Substitutes without evaluating. `done` holds the replacements and collects the results."""
    if expr not in done and expr.args:
        args = [fill(arg, done) for arg in expr.args]
        if isinstance(expr, sp.Piecewise | sp.Tuple):
            # Their constructors rewrite a condition that holds a Piecewise, evaluating or not.
            done[expr] = sp.Basic.__new__(type(expr), *args)
        else:
            done[expr] = expr.func(*args, evaluate=isinstance(expr, Special))
    return done.get(expr, expr)


class PowerSeries(Special):
    """c₀ + c₁z + c₂z² + …, with the arguments z, c₀, c₁, … The coefficients are numbers."""

    @classmethod
    def eval(cls, z: sp.Expr, *coefficients: sp.Expr) -> sp.Expr | None:
        return _horner(z, coefficients) if z.is_Number or len(coefficients) < 3 else None

    @staticmethod
    def exact(*args: Any) -> Any:
        return _horner(args[0], args[1:])

    def lowered(self) -> sp.Expr:
        with sp.evaluate(False):
            return _horner(self.args[0], self.args[1:])

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        z, _, *higher = self.args
        return PowerSeries(z, *(n * c for n, c in enumerate(higher, 1)))


def _series(z: sp.Expr, coefficients: Sequence[sp.Expr]) -> sp.Expr:
    return PowerSeries(z, *coefficients)


def _horner(z: sp.Expr, coefficients: Sequence[sp.Expr]) -> sp.Expr:
    total = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        total = coefficient + z * total
    return total


def size(z: sp.Expr) -> sp.Expr:
    """|z|, left as it is."""
    return sp.Abs(z, evaluate=False)


class _OneAtZero(Special):
    """A function of one argument, which is 1 at 0."""

    nargs = 1

    @classmethod
    def eval(cls, z: sp.Expr) -> sp.Expr | None:
        return sp.S.One if z.is_Number and z.is_zero else None


class Exprel(_OneAtZero):
    """(exp(z) − 1)/z."""

    is_positive = True

    @staticmethod
    def exact(*args: Any) -> Any:
        (z,) = args
        return mp.expm1(z) / z if z else mp.mpf(1)

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return ExpDivided(0, self.args[0], self.args[0])

    def formula(self) -> sp.Expr:
        (z,) = self.args
        near = _series(z, [sp.Rational(1, factorial(n + 1)) for n in range(7)])
        return sp.Piecewise((near, size(z) < sp.Rational(1, 64)), (expm1(z) / z, True))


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

    def formula(self) -> sp.Expr:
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
        return sp.Piecewise((near, size(b - a) < radius), (self._recurrence(a, b), True))

    def _at_three_values(self) -> sp.Expr:
        a, b, c = self.args
        rows = [
            _series(c - a, [sp.Rational(1, factorial(i + j + 2)) for j in range(18 - i)])
            for i in range(18)
        ]
        # The recurrence cancels least across the widest pair.
        pairs = list(combinations(self.args, 2))
        ab, ac, bc = (size(p - q) for p, q in pairs)
        return sp.Piecewise(
            (sp.exp(a) * _horner(b - a, rows), (ab < 1) & (ac < 1)),
            (self._recurrence(a, b), (ab >= ac) & (ab >= bc)),
            (self._recurrence(a, c), ac >= bc),
            (self._recurrence(b, c), True),
        )


class Logrel(_OneAtZero):
    """log|1 + z|/z."""

    @staticmethod
    def exact(*args: Any) -> Any:
        (z,) = args
        return mp.log1p(max(z, -2 - z)) / z if z else mp.mpf(1)

    def formula(self) -> sp.Expr:
        return log_ratio(self.args[0], sp.S.One)


def log_ratio(rate: sp.Expr, amount: sp.Expr) -> sp.Expr:
    """The lowered form of amount·Logrel(rate·amount), which divides by the rate alone."""
    z = rate * amount
    near = amount * _series(z, [sp.Rational((-1) ** n, n + 1) for n in range(7)])
    mirrored = sp.Piecewise((z, z > -1), (-2 - z, True))
    return sp.Piecewise((near, size(z) < sp.Rational(1, 256)), (log1p(mirrored) / rate, True))


class CoshRoot(_OneAtZero):
    """cosh √z, which is cos √−z for negative z."""

    @staticmethod
    def exact(*args: Any) -> Any:
        (z,) = args
        return mp.cosh(mp.sqrt(z)) if z > 0 else mp.cos(mp.sqrt(-z))

    def fdiff(self, argindex: int = 1) -> sp.Expr:
        return SinhcRoot(self.args[0]) / 2

    def formula(self) -> sp.Expr:
        (z,) = self.args
        near = _series(z, [sp.Rational(1, factorial(2 * n)) for n in range(4)])
        root = sp.sqrt(size(z))
        return sp.Piecewise(
            (near, size(z) < sp.Rational(1, 1024)),
            ((sp.exp(root) + sp.exp(-root)) / 2, z > 0),
            (sp.cos(root), True),
        )


class SinhcRoot(_OneAtZero):
    """sinh(√z)/√z, which is sin(√−z)/√−z for negative z."""

    @staticmethod
    def exact(*args: Any) -> Any:
        (z,) = args
        return mp.sinh(mp.sqrt(z)) / mp.sqrt(z) if z > 0 else mp.sinc(mp.sqrt(-z))

    def formula(self) -> sp.Expr:
        (z,) = self.args
        near = _series(z, [sp.Rational(1, factorial(2 * n + 1)) for n in range(7)])
        root = sp.sqrt(size(z))
        return sp.Piecewise(
            (near, size(z) < sp.Rational(1, 4)),
            ((sp.exp(root) - sp.exp(-root)) / (2 * root), z > 0),
            (sp.sin(root) / root, True),
        )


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
        """The entry at mpmath numbers. It takes i, j and then the entries one by one."""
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
