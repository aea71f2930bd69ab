"""Whether one expression is 0 wherever another is, by polynomial division."""

import sympy as sp

from .budget import NODE, Budget, work_to_factor
from .trees import size

_HIGHEST, _MOST_KERNELS = 8, 6  # a power and variables: no price foretells a larger Gröbner basis


def vanishes_with(e: sp.Expr, zero: sp.Expr, budget: Budget) -> bool:
    """Whether e is proved to vanish wherever `zero` does.

    It takes each function and root for a variable.

    >>> x = sp.Symbol("x")
    >>> vanishes_with(sp.sinh(x) ** 2 - 1, sp.sinh(x) - 1, Budget(10_000))
    True
    """
    budget.spend(NODE * (size(e) + size(zero)))
    kernels: dict[sp.Expr, sp.Symbol] = {}
    relations: list[sp.Expr] = []

    def polynomial(node: sp.Expr) -> sp.Expr:
        if node.is_Rational:
            return node
        if node.is_Add or node.is_Mul:
            return node.func(*map(polynomial, node.args))
        base, power = node.as_base_exp()
        k, rest = power.primitive() if power.is_Add else power.as_coeff_Mul()
        if not (k.is_Rational and 0 < k.p <= _HIGHEST and k.q <= 2):
            return kernels.setdefault(node, sp.Dummy())
        if node.is_Pow and rest == 1 and k.is_Integer:
            return polynomial(base) ** k
        if (kernel := base ** (rest / k.q)) not in kernels:
            kernels[kernel] = sp.Dummy()
            relations.extend([kernels[kernel] ** 2 - polynomial(base**rest)] if k.q == 2 else [])
        return kernels[kernel] ** k.p

    dividend, divisor = polynomial(e), polynomial(zero)
    if not 0 < len(kernels) <= _MOST_KERNELS:
        return bool(dividend == 0)
    budget.spend(work_to_factor(dividend, divisor, *relations))
    basis = sp.groebner([divisor, *relations], *kernels.values(), order="grevlex", domain=sp.QQ)
    return bool(basis.contains(sp.expand(dividend)))
