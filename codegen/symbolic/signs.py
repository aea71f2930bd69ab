"""The sign of an expression, and of its factors, in the interior of a domain."""

from functools import lru_cache

import sympy as sp

from .budget import REWRITING, Budget, work_to_factor, work_to_rebuild
from .domain import Domain
from .trees import size, symbols_in

Ends = tuple[sp.Expr, sp.Expr]


def sign_in(expr: sp.Expr, domain: Domain, *, strict: bool = True) -> int | None:
    """+1 or -1 if expr is proved to keep that sign, else None. Unless strict, it may touch 0.

    >>> x = sp.Symbol("x")
    >>> sign_in(x * (x - 1), {x: (sp.S(0), sp.S(1))})
    -1
    """
    return _sign(expr, frozenset((x, domain[x]) for x in symbols_in(expr) if x in domain), strict)


@lru_cache(maxsize=1 << 14)
def _sign(expr: sp.Expr, intervals: frozenset[tuple[sp.Symbol, Ends]], strict: bool) -> int | None:
    domain = dict(intervals)
    if expr.is_Mul:
        signs = [sign_in(factor, domain, strict=strict) for factor in expr.args]
        if all(signs):
            return -1 if signs.count(-1) % 2 else 1
    if expr.is_Pow and sign_in(expr.base, domain, strict=strict) == 1:
        return 1
    if expr.is_Add and _is_long(expr):
        signs = [sign_in(term, domain, strict=False) for term in expr.args]
        is_firm = not strict or any(sign_in(term, domain) for term in expr.args)
        return signs[0] if len(set(signs)) == 1 and is_firm else None
    if has_long_sum(expr):
        return 1 if isinstance(expr, sp.exp | sp.cosh) else None
    inside = expr.xreplace({x: _inside(x, domain.get(x)) for x in symbols_in(expr)})
    sign = _known_sign(inside, strict)
    if sign is None and domain and expr.is_Add and size(expr) < 40 and is_short(expr):
        sign = _known_sign(sp.factor_terms(sp.together(inside).expand(multinomial=False)), strict)
    return sign


def is_positive(expr: sp.Expr, *, strict: bool = True) -> bool:
    """Whether the symbols' own assumptions prove it. A long sum is judged term by term."""
    if has_long_sum(expr):
        return sign_in(expr, {}, strict=strict) == 1
    return bool(expr.is_positive if strict else expr.is_nonnegative)


def has_long_sum(expr: sp.Basic) -> bool:
    """Whether it holds a sum whose sign is too much work for SymPy."""
    return any(map(_is_long, expr.atoms(sp.Add)))


def _is_long(total: sp.Expr) -> bool:
    """Whether to keep it from SymPy, whose sign of a sum of high degree takes minutes."""
    return work_to_rebuild(total) > REWRITING // 5 or _degree(total) > 24


@lru_cache(maxsize=1 << 14)
def _degree(expr: sp.Basic) -> int:
    if expr.is_Pow and expr.exp.is_Integer:
        return abs(int(expr.exp)) * _degree(expr.base)
    if expr.is_Add or expr.is_Mul:
        degrees = list(map(_degree, expr.args))
        return max(degrees) if expr.is_Add else sum(degrees)
    return 0 if expr.is_Number else 1


def _known_sign(expr: sp.Expr, strict: bool) -> int | None:
    if expr.is_positive or (not strict and expr.is_nonnegative):
        return 1
    if expr.is_negative or (not strict and expr.is_nonpositive):
        return -1
    return None


@lru_cache(maxsize=1 << 12)
def _inside(x: sp.Symbol, ends: Ends | None) -> sp.Expr:
    """An expression that ranges over the open interval, in symbols whose signs SymPy knows."""
    if ends is None or ends == (-sp.oo, sp.oo):
        return x if x.is_real else sp.Dummy(x.name, real=True)
    low, high = (end.xreplace({p: _inside(p, None) for p in symbols_in(end)}) for end in ends)
    gap = sp.Dummy(x.name, positive=True)
    if high == sp.oo:
        return low + gap
    if low == -sp.oo:
        return high - gap
    return (low + high * gap) / (1 + gap)


def signed_factors(expr: sp.Expr, domain: Domain, budget: Budget) -> list[tuple[sp.Expr, sp.Expr]]:
    """Pairs (b, k) with log expr = Σ k log b: every b but perhaps the last is non-negative.

    >>> x, y, z = sp.symbols("x y z")
    >>> signed_factors(4 * x**3 * y * z, {x: (sp.S(0), sp.oo)}, Budget(1000))
    [(2, 2), (x, 3), (y*z, 1)]
    """
    budget.spend(10 * size(expr))
    found: list[tuple[sp.Expr, sp.Expr]] = []
    rest = []
    for factor in factors(expr):
        base, k = factor.as_base_exp()
        if factor.is_Rational and factor != 0:
            found += [(sp.S(p), sp.S(e)) for p, e in sorted(_primes(abs(factor)).items())]
            rest.append(sp.sign(factor))
        elif sign_in(base, domain, strict=False) == 1 or (k.is_Rational and not k.is_Integer):
            inner = [(base, sp.S.One)] if k == 1 else signed_factors(base, domain, budget)
            found += [(b, e * k) for b, e in inner]
        elif k.is_Integer and sign_in(base, domain, strict=False) == -1:
            found.append((-base, k))
            rest.append((-1) ** k)
        else:
            rest.append(factor)
    remainder = sp.Mul(*rest)
    return found if remainder == 1 else [*found, (remainder, sp.S.One)]


def _primes(value: sp.Rational) -> dict[int, int]:
    """Small prime factors and their exponents; what is left over counts as one factor."""
    found = {}
    for whole, sign in ((value.p, 1), (value.q, -1)):
        for prime in sp.primerange(100):
            if count := sp.multiplicity(prime, whole):
                found[prime], whole = sign * count, whole // prime**count
        if whole > 1:
            found[whole] = sign
    return found


_SQUARES = {
    sp.sin: lambda u: 1 - sp.cos(u) ** 2,
    sp.cos: lambda u: 1 - sp.sin(u) ** 2,
    sp.tan: lambda u: sp.cos(u) ** -2 - 1,
    sp.sinh: lambda u: sp.cosh(u) ** 2 - 1,
    sp.cosh: lambda u: sp.sinh(u) ** 2 + 1,
    sp.tanh: lambda u: 1 - sp.cosh(u) ** -2,
}


@lru_cache(maxsize=1 << 12)
def factors(expr: sp.Expr) -> tuple[sp.Expr, ...]:
    """The factors of expr, as far as it is small enough for factoring to be quick."""
    if expr.is_Mul:
        return tuple(factor for arg in expr.args for factor in factors(arg))
    if expr.is_Pow and expr.exp.is_Integer and abs(expr.exp) <= 100:
        return tuple(factor**expr.exp for factor in factors(expr.base))
    if not expr.is_Add or size(expr) > 60 or not is_short(expr):
        return (expr,)
    for f in sp.ordered(expr.atoms(*_SQUARES)):
        if not (other := expr.xreplace({f**2: _SQUARES[f.func](f.args[0])})).is_Add:
            return sp.Mul.make_args(other)
    kernels: dict[sp.Expr, sp.Symbol] = {}
    plain, degree = _as_rational_function(expr, kernels)
    if degree > 8 or len(kernels) > 6:
        return (expr,)
    back = {name: kernel for kernel, name in kernels.items()}
    return tuple(factor.xreplace(back) for factor in sp.Mul.make_args(sp.factor(plain)))


def _as_rational_function(expr: sp.Expr, kernels: dict[sp.Expr, sp.Symbol]) -> tuple[sp.Expr, int]:
    """expr with a symbol for each part that is not rational, and a bound on its degree."""
    if expr.is_Rational:
        return expr, 0 if max(abs(expr.p), expr.q) < 10**40 else 100
    if expr.is_Add or expr.is_Mul:
        parts, degrees = zip(*(_as_rational_function(a, kernels) for a in expr.args), strict=True)
        return expr.func(*parts), max(degrees) if expr.is_Add else sum(degrees)
    if expr.is_Pow and expr.exp.is_Integer:
        base, degree = _as_rational_function(expr.base, kernels)
        return base**expr.exp, degree * abs(int(expr.exp))
    k, rest = expr.exp.as_coeff_Mul() if isinstance(expr, sp.exp) else (sp.S.One, None)
    kernel, k = (sp.exp(rest), k) if rest is not None and k.is_Integer else (expr, sp.S.One)
    return kernels.setdefault(kernel, sp.Symbol(f"k{len(kernels)}")) ** k, abs(int(k))


def is_short(expr: sp.Expr) -> bool:
    """Whether expr can be multiplied out and factored quickly."""
    return work_to_factor(expr) <= REWRITING
