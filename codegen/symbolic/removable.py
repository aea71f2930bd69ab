"""Where a formula is 0/0 and has a limit, as u/(1 − exp(−u)) has; and its Taylor series there.

The zeros of divisors are passed up the expression until a product or a sum cancels them.
"""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import lru_cache

import sympy as sp

from .cancellation import Cancellation
from .derivatives import derivative
from .rewrites import REWRITES
from .series import ANALYTIC, OFFSET, Expansion, NoSeries, Series, TooShort
from .signs import is_positive
from .tidy import common_factors
from .trees import symbols_in

# The series takes over before the formula, or its derivative, has lost more bits than this.
_BITS_LOST = 14
_WIDEST = 3  # the series serves no further than 2⁻³ of its radius of convergence
_BITS_KEPT = 40  # by the series, at the edge of its interval
# Terms to start from, until enough are left. The last serves h_V of a rate that is itself 0/0.
_TRIAL_LENGTHS = (2, 4, 8, 16)


@dataclass(frozen=True)
class Zero:
    """The points where `pivot`, a symbol or a larger part of a formula, equals `root`."""

    pivot: sp.Expr
    root: sp.Expr

    @property
    def symbols(self) -> frozenset[sp.Symbol]:
        return symbols_in(self.pivot) | symbols_in(self.root)


@dataclass(frozen=True)
class Removal:
    """Some terms of a sum, or factors of a product, as Σ coefficients[k]·offsetᵏ.

    That holds where |rate·offsetᵏ| < radiusᵏ for each (rate, k) of `rates`.
    """

    parts: frozenset[sp.Expr]
    offset: sp.Expr
    coefficients: tuple[sp.Expr, ...]
    radius: float
    rates: tuple[tuple[sp.Expr, int], ...]
    names: tuple[tuple[sp.Symbol, sp.Expr], ...]  # that the coefficients and rates use


def removals(expr: sp.Expr) -> Mapping[Zero, Removal]:
    """The zeros of divisors that this very sum or product cancels."""
    return _analysed(expr)[0] if expr.is_Add or expr.is_Mul else {}


@lru_cache(maxsize=1 << 14)
def open_divisors(expr: sp.Expr) -> tuple[tuple[sp.Expr, Zero], ...]:
    """Each divisor and zero of it at which expr, as far as is known, is infinite."""
    if expr.is_Add or expr.is_Mul:
        return _analysed(expr)[1]
    if type(expr) in REWRITES:
        return open_divisors(spelled_out(expr))
    if not expr.is_Pow or not expr.exp.is_Number:
        return ()
    if expr.exp > 0:
        return open_divisors(expr.base)
    return tuple((expr.base, zero) for zero in zeros(expr.base))


@lru_cache(maxsize=1 << 14)
def _analysed(expr: sp.Expr) -> tuple[dict[Zero, Removal], tuple[tuple[sp.Expr, Zero], ...]]:
    inherited = dict.fromkeys(pair for arg in expr.args for pair in open_divisors(arg))
    found = {}
    for zero in dict.fromkeys(zero for _, zero in inherited):
        touched = [arg for arg in expr.args if symbols_in(zero.pivot) <= symbols_in(arg)]
        if len(touched) < 2:
            continue
        parts = [a for a in touched if any(vanishes(d, zero) for d, _ in open_divisors(a))]
        if expr.is_Mul:
            above = [arg for arg in touched if arg not in parts and vanishes(arg, zero)]
            parts = _with_scales(parts + above, expr.args) if above else []
        if len(parts) > 1 and (removal := _removal(expr.func, tuple(parts), zero)):
            found[zero] = removal
    return found, tuple(pair for pair in inherited if pair[1] not in found)


def is_removed(divisor: sp.Expr, expr: sp.Expr) -> bool:
    """Whether the divisor is one that the sums and products of expr cancel."""

    def holds(part: sp.Expr) -> bool:
        is_arithmetic = part.is_Add or part.is_Mul
        return any(map(holds, part.args)) if is_arithmetic else part.as_base_exp()[0] == divisor

    is_open = any(other == divisor for other, _ in open_divisors(expr))
    return bool(zeros(divisor)) and holds(expr) and not is_open


def _with_scales(parts: Sequence[sp.Expr], factors: Sequence[sp.Expr]) -> list[sp.Expr]:
    """The parts, and divisors and powers of the same symbols, as t is in (1 − exp(−kt))/(kt)."""
    shared = frozenset().union(*map(symbols_in, parts))
    scales = (f for f in factors if open_divisors(f) or f.as_base_exp()[0].is_Symbol)
    return list(dict.fromkeys([*parts, *(f for f in scales if symbols_in(f) <= shared)]))


def spelled_out(expr: sp.Expr) -> sp.Expr:
    """The expression in the functions that have series, as cos/sin for cot."""
    return REWRITES[type(expr)](*expr.args) if type(expr) in REWRITES else expr


@lru_cache(maxsize=1 << 12)
def zeros(divisor: sp.Expr) -> tuple[Zero, ...]:
    """The zeros that can be read off. Of a periodic divisor that is the one at the origin."""
    found: list[Zero] = []
    for suspect in dict.fromkeys(_suspects(divisor)):
        zero = _solved(suspect)
        if zero and any(vanishes(suspect, known) for known in found):
            continue
        zero = zero or Zero(suspect, sp.S.Zero)  # x³ − x is a variable of its own
        if vanishes(divisor, zero):
            found.append(zero)
    return tuple(found)


def _suspects(expr: sp.Expr) -> Iterator[sp.Expr]:
    """What may make expr vanish by vanishing itself, innermost first."""
    if not symbols_in(expr):
        return
    if isinstance(expr, sp.log):
        yield expr.args[0] - 1
    elif expr.is_Mul or expr.is_Pow or isinstance(expr, ANALYTIC) or type(expr) in REWRITES:
        for arg in expr.args:
            yield from _suspects(arg)
    elif not expr.is_Add:
        yield expr
    elif not is_positive(expr):
        if len(expr.args) == 2:
            yield from _balances(*expr.args)
        if not expr.is_polynomial():
            for term in expr.args:
                yield from _suspects(term)
        yield from (f for f in sp.Mul.make_args(common_factors(expr)) if symbols_in(f))
        if expr.is_polynomial():
            yield expr


def _balances(first: sp.Expr, second: sp.Expr) -> Iterator[sp.Expr]:
    """Expressions that vanish where these two terms cancel.

    For c·exp(a) − exp(b), a − b + log c. For xⁿ − yⁿ, x − y and x + y. Likewise for logs.
    """
    logs = [term.as_coeff_Mul()[1] for term in (first, second)]
    if all(isinstance(log, sp.log) for log in logs):
        yield logs[0].args[0] - logs[1].args[0]
    number, ratio = (-first / second).as_independent(*symbols_in(first + second), as_Add=False)
    if not number.is_positive:
        return
    factors = sp.Mul.make_args(ratio)
    if all(isinstance(factor, sp.exp) for factor in factors):
        exponent = sp.Add(*(factor.args[0] for factor in factors), sp.log(number))
        yield from sp.Mul.make_args(common_factors(exponent))
        return
    bases, powers = zip(*(factor.as_base_exp() for factor in factors), strict=True)
    if powers[0] not in (1, -1) and set(powers) <= {powers[0], -powers[0]}:
        above = sp.Mul(*(b for b, p in zip(bases, powers, strict=True) if p == powers[0]))
        below = sp.Mul(*(b for b, p in zip(bases, powers, strict=True) if p != powers[0]))
        above *= number ** (1 / powers[0])
        yield from (above - below, above + below)


def _solved(suspect: sp.Expr) -> Zero | None:
    """The suspect's zero, solved for a part in which it is linear, or None.

    The best part is a symbol, and one with a constant slope.
    """
    factors = (f for term in sp.Add.make_args(suspect) for f in sp.Mul.make_args(term))
    pivots = {f for f in factors if symbols_in(f) and not f.is_Add} | symbols_in(suspect)
    options = []
    for pivot in sorted(pivots, key=sp.default_sort_key):
        line = _substituted(suspect, pivot, OFFSET)
        slope, rest = derivative(line, OFFSET), line.xreplace({OFFSET: sp.S.Zero})
        if (
            slope != 0
            and OFFSET not in symbols_in(slope)
            and not symbols_in(pivot) & symbols_in(rest)
        ):
            options.append(((not slope.is_number, not pivot.is_Symbol), Zero(pivot, -rest / slope)))
    return min(options, key=lambda option: option[0])[1] if options else None


@lru_cache(maxsize=1 << 14)
def vanishes(expr: sp.Expr, zero: Zero) -> bool:
    if not symbols_in(zero.pivot) <= symbols_in(expr):
        return False
    if expr.is_Pow and expr.exp.is_Number and expr != zero.pivot and expr.exp > 0:
        return vanishes(expr.base, zero)
    zero = _by_root(expr, zero)
    try:
        return _leading(_substituted(expr, zero.pivot, zero.root + OFFSET))[0].order > 0
    except NoSeries:
        return False


def _by_root(expr: sp.Expr, zero: Zero) -> Zero:
    """The zero as that of a square root in expr, if one vanishes there.

    sin(r)/r with r = √(x² + y²) is a series in r.
    """
    roots = (p for p in expr.atoms(sp.Pow) if p.exp.is_Rational and p.exp.q == 2)
    for base in sorted({root.base for root in roots}, key=sp.default_sort_key):
        if sp.sqrt(base).is_Pow and vanishes(base, zero):
            return Zero(sp.sqrt(base), sp.S.Zero)
    return zero


@lru_cache(maxsize=1 << 14)
def _substituted(expr: sp.Expr, pivot: sp.Expr, value: sp.Expr) -> sp.Expr:
    """The expression with the value in place of the pivot.

    Kinks, tables and the like are left alone: the series takes them as they are.
    """
    if not symbols_in(pivot) <= symbols_in(expr):
        return expr
    (base, power), (pivot_base, pivot_power) = expr.as_base_exp(), pivot.as_base_exp()
    if base == pivot_base and (power / pivot_power).is_Integer:
        return value ** (power / pivot_power)
    if expr.is_Add and pivot.is_Add and (multiple := _multiple(expr, pivot)):
        return multiple * value
    if type(expr) in REWRITES:
        return _substituted(spelled_out(expr), pivot, value)
    if not (expr.is_Add or expr.is_Mul or expr.is_Pow or isinstance(expr, ANALYTIC)):
        return expr
    args = [_substituted(arg, pivot, value) for arg in expr.args]
    if not expr.is_Add:
        return expr.func(*args)
    terms = [term for arg in args for term in sp.Add.make_args(arg)]
    constant = Cancellation({}).total(term for term in terms if OFFSET not in symbols_in(term))
    return sp.Add(constant, *(term for term in terms if OFFSET in symbols_in(term)))


def _multiple(expr: sp.Add, of: sp.Add) -> sp.Expr | None:
    """The number by which `of` must be multiplied to give expr, or None.

    SymPy multiplies a number into a sum, so −u/10 holds no u where u is a sum.
    """
    terms, others = expr.as_coefficients_dict(), of.as_coefficients_dict()
    if terms.keys() != others.keys():
        return None
    ratios = sorted(terms[shape] / others[shape] for shape in terms)
    return ratios[0] if Cancellation({}).total([ratios[0], -ratios[-1]]) == 0 else None


def _leading(expr: sp.Expr) -> tuple[Series, int]:
    """Enough of the series to tell whether it is infinite, finite or 0; and the terms lost."""
    for length in _TRIAL_LENGTHS:
        try:
            series = Expansion(length)(expr)
        except TooShort:
            continue
        if series.terms or series.order > 0:
            return series, length - series.end
    raise NoSeries


@lru_cache(maxsize=1 << 12)
def _removal(join: type[sp.Expr], parts: Sequence[sp.Expr], zero: Zero) -> Removal | None:
    whole = join(*parts)
    zero = _by_root(whole, zero)
    offset, local = zero.pivot - zero.root, _substituted(whole, zero.pivot, zero.root + OFFSET)
    try:
        leading, lost = _leading(local)
        if leading.order < 0:
            return None
        scale, local = _rescaled(local)
        bits = max(math.ceil(_BITS_LOST / (max(lost, 1) + 1)), _WIDEST)
        count = leading.order + math.ceil(_BITS_KEPT / bits)
        expansion = Expansion(count + max(lost, 0))
        series = expansion(local)
    except NoSeries:
        return None
    if series.order < 0:
        return None
    return Removal(
        frozenset(parts),
        scale * offset,
        tuple(series[k] for k in range(min(count, series.end))),
        2.0**-bits,
        tuple(expansion.rates) or ((sp.S.One, 1),),
        tuple(expansion.names.items()),
    )


def _rescaled(local: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """(1 − exp(−kt))/(kt) as a series in kt, which holds even where both k and t are 0."""
    arguments = {arg for function in local.atoms(*ANALYTIC) for arg in function.args}
    for argument in sorted(arguments, key=sp.default_sort_key):
        slope, rest = common_factors(argument).as_independent(OFFSET, as_Add=False)
        scale = slope.as_coeff_Mul()[1]
        if rest == OFFSET and symbols_in(scale):
            scaled = local.xreplace({OFFSET: OFFSET / scale})
            if _fixed_divisors(scaled) <= _fixed_divisors(local):
                return scale, scaled
    return sp.S.One, local


def _fixed_divisors(expr: sp.Expr) -> set[sp.Expr]:
    divisors = {power.base for power in expr.atoms(sp.Pow) if power.exp.is_negative}
    return {divisor for divisor in divisors if OFFSET not in symbols_in(divisor)}
