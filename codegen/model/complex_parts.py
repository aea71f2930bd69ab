"""A complex formula as its real and imaginary parts.

SymPy's own `as_real_imag` doubts that the root or logarithm of a real number is real. Here it is,
or the path fails, as in any other model.
"""

import math
from collections.abc import Callable, Collection
from fractions import Fraction
from functools import reduce

import sympy as sp

from ..runtime.data.layout import part_names
from ..symbolic.budget import Budget, within_budget
from ..symbolic.long_sums import PRODUCT_ROUNDING, Multiples, is_long
from ..symbolic.normal_form import NormalForm, Probe
from ..symbolic.polynomials import add
from ..symbolic.tidy import multiplied_out
from .errors import ModelError
from .expressions import exact
from .functionals import Fixing, Stopped, TimeIntegral
from .schedules import Previous, SumOverDates

Pair = tuple[sp.Expr, sp.Expr]

_LINEAR = (TimeIntegral, Fixing, Stopped, Previous, SumOverDates)
_HIGHEST_POWER = 40  # that is a polynomial in the parts. Its terms lose 2^(k/2) ulp to cancellation
_ZERO = sp.S.Zero

_RULES: dict[type, Callable[[sp.Expr, sp.Expr], Pair]] = {
    sp.conjugate: lambda a, b: (a, -b),
    sp.re: lambda a, b: (a, _ZERO),
    sp.im: lambda a, b: (b, _ZERO),
    sp.Abs: lambda a, b: (sp.sqrt(a**2 + b**2), _ZERO),
    sp.arg: lambda a, b: (sp.atan2(b, a), _ZERO),
    sp.exp: lambda a, b: (sp.exp(a) * sp.cos(b), sp.exp(a) * sp.sin(b)),
    sp.log: lambda a, b: (sp.log(a**2 + b**2) / 2, sp.atan2(b, a)),
    sp.sin: lambda a, b: (sp.sin(a) * sp.cosh(b), sp.cos(a) * sp.sinh(b)),
    sp.cos: lambda a, b: (sp.cos(a) * sp.cosh(b), -sp.sin(a) * sp.sinh(b)),
    sp.sinh: lambda a, b: (sp.sinh(a) * sp.cos(b), sp.cosh(a) * sp.sin(b)),
    sp.cosh: lambda a, b: (sp.cosh(a) * sp.cos(b), sp.sinh(a) * sp.sin(b)),
    sp.tanh: lambda a, b: _over((sp.sinh(2 * a), sp.sin(2 * b)), sp.cosh(2 * a) + sp.cos(2 * b)),
    sp.sign: lambda a, b: _over((a, b), sp.sqrt(a**2 + b**2)),
}
_RULES[sp.adjoint] = _RULES[sp.conjugate]


def is_declared_complex(x: sp.Basic) -> bool:
    return bool(x.is_Symbol and x.is_complex and not x.is_real)


def parts_of(x: sp.Symbol) -> Pair:
    real, imaginary = (sp.Symbol(name, real=True) for name in part_names(x.name))
    return real, imaginary


def _over(z: Pair, divisor: sp.Expr) -> Pair:
    return z[0] / divisor, z[1] / divisor


def _times(z: Pair, w: Pair) -> Pair:
    return z[0] * w[0] - z[1] * w[1], z[0] * w[1] + z[1] * w[0]


def _is_power_of_long_sum(factor: sp.Expr) -> bool:
    base, exponent = factor.as_base_exp()
    return bool(exponent.is_Integer) and is_long(base, parts=2)


def _binomial(a: sp.Expr, b: sp.Expr, k: int) -> Pair:
    """The parts of (a + ib)ᵏ."""
    terms = [(-1) ** (j // 2) * math.comb(k, j) * a ** (k - j) * b**j for j in range(k + 1)]
    return sp.Add(*terms[::2]), sp.Add(*terms[1::2])


class Parts:
    """Splits a formula into its real and imaginary parts when called on it.

    The symbols in `names`, and those declared so, are complex.
    """

    def __init__(self, names: Collection[str]) -> None:
        self.names = set(names)
        self._done: dict[sp.Basic, Pair] = {}
        self._probe, self._multiples = Probe(), Multiples()

    def __call__(self, node: sp.Basic) -> Pair:
        if node not in self._done:
            real, imaginary = self._parts(node)
            if imaginary.is_Add and self._cancels(imaginary):
                imaginary = _ZERO
            self._done[node] = real, imaginary
        return self._done[node]

    def _cancels(self, total: sp.Expr) -> bool:
        """Whether it multiplies out to 0, but for the rounding of any floats in it.

        SymPy has rounded those if it has multiplied a sum by a number. A value at one point rules
        most sums out.
        """

        def cancels(budget: Budget) -> bool:
            form = NormalForm({}, budget)
            terms = [form.of(exact(term)) for term in total.args]
            sizes = add({monomial: max(c, -c) for monomial, c in term.items()} for term in terms)
            slack = Fraction(PRODUCT_ROUNDING) * total.has(sp.Float)
            return all(abs(c) <= slack * sizes[monomial] for monomial, c in add(terms).items())

        if not self._probe.may_vanish(total):
            return False
        try:
            return within_budget(cancels, False)
        except ZeroDivisionError:
            return False

    def real(self, node: sp.Basic, where: object) -> sp.Basic:
        real, imaginary = self(node)
        if imaginary != 0:
            raise ModelError(
                f"In {where}, {node} is complex, but must be real. Take its re, im or Abs."
            )
        return real

    def _parts(self, node: sp.Basic) -> Pair:
        if node.is_Symbol and (node.name in self.names or is_declared_complex(node)):
            self.names.add(node.name)
            return parts_of(node)
        if isinstance(node, sp.Expr) and node.is_number and node.is_extended_real is False:
            real, imaginary = node.as_real_imag()
            return real, imaginary
        if not node.args:
            return node, _ZERO
        if isinstance(node, sp.Piecewise):
            pieces = [(self(piece), self.real(where, node)) for piece, where in node.args]
            real, imaginary = (sp.Piecewise(*((z[k], c) for z, c in pieces)) for k in (0, 1))
            return real, imaginary
        if node.is_Mul and any(map(_is_power_of_long_sum, node.args)):
            return self._with_long_sums(node)
        pairs = list(map(self, getattr(node, "operands", node.args)))
        reals, imaginaries = zip(*pairs, strict=True)
        if not any(part != 0 for part in imaginaries):
            if isinstance(node, sp.im):
                return _ZERO, _ZERO
            if isinstance(node, sp.re | sp.conjugate | sp.adjoint):
                return reals[0], _ZERO
            return node if reals == node.args else node.func(*reals), _ZERO
        if node.is_Add:
            return sp.Add(*reals), sp.Add(*imaginaries)
        if node.is_Mul:
            return reduce(_times, pairs)
        if node.is_Pow:
            return self._power(*pairs)
        if node.func in _RULES:
            return _RULES[node.func](*pairs[0])
        if node.func in _LINEAR and not any(part != 0 for part in imaginaries[1:]):
            return node.func(*reals), node.func(imaginaries[0], *reals[1:])
        return node.func(*(self.real(arg, node) for arg in node.args)), _ZERO  # it raises

    def _with_long_sums(self, product: sp.Expr) -> Pair:
        """The parts of a product, in which a long sum stays one factor that others can share."""
        short, real, others = [], [], []
        for factor in product.args:
            if not _is_power_of_long_sum(factor):
                short.append(factor)
                continue
            base, exponent = factor.as_base_exp()
            ratio, total = self._multiples.of(base)
            short.append(ratio**exponent)
            if (pair := self(total**exponent))[1] == 0:
                real.append(pair[0])
            else:
                others.append(pair)
        first, second = reduce(_times, others, self(sp.Mul(*short)))
        return sp.Mul(first, *real), sp.Mul(second, *real)

    @staticmethod
    def _power(base: Pair, exponent: Pair) -> Pair:
        (a, b), whole = base, exponent[0]
        if whole.is_Integer and exponent[1] == 0 and abs(whole) <= _HIGHEST_POWER:
            real, imaginary = map(multiplied_out, _binomial(a, b, abs(int(whole))))
            return (
                (real, imaginary)
                if whole > 0
                else _over((real, -imaginary), (a**2 + b**2) ** -whole)
            )
        log = (sp.log(a), _ZERO) if b == 0 and a.is_positive else _RULES[sp.log](a, b)
        return _RULES[sp.exp](*_times(exponent, log))
