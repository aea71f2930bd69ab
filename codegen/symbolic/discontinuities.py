"""Finding jumps, whose Dirac deltas an almost-everywhere derivative would lose.

Each switch (a condition, or the argument of sign or Heaviside) changes on a surface. The two
one-sided values are compared there. What cannot be shown continuous counts as a jump, and so does
what is left when the budget runs out.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from functools import partial
from itertools import product

import sympy as sp

from .budget import WORK, Budget, within_budget, work_to_expand, work_to_factor
from .building import built, rebuilt, replaced, substituted
from .derivatives import derivative
from .domain import Domain
from .ideals import vanishes_with
from .signs import is_short, sign_in
from .trees import natural_key, size, symbols_in


class Staircase(sp.Function):
    """A function with whole values, which jumps as any of its arguments moves."""


_STAIRS = (
    sp.floor,
    sp.ceiling,
    sp.frac,
    sp.Mod,
    sp.DiracDelta,
    sp.KroneckerDelta,
    sp.arg,
    Staircase,
)
_SATURATING = (sp.atan, sp.tanh, sp.erf, sp.erfc)
_SUSPECTS = (sp.Piecewise, sp.sign, sp.Heaviside, sp.Abs, sp.atan2, sp.acot, *_STAIRS)
_VISIT = 4  # the work for a node that a substitution visits, and seldom changes
_LONGEST_SHOWN = 200  # nodes of a formula in a message
_UNSEARCHED = "somewhere, as the search for jumps ran out of its budget of work"


class Interpolant(sp.Function):
    """A function that is pieced together between knots, whose places are not known."""

    @property
    def jumps_along(self) -> list[sp.Expr]:
        """The arguments in which it jumps at the knots."""
        raise NotImplementedError


def find_discontinuity(
    expr: sp.Expr, moving: Collection[sp.Symbol], domain: Domain, work: float = WORK
) -> str | None:
    """Where expr may jump as the given coordinates move, or None if it is continuous.

    >>> x = sp.Symbol("x", real=True)
    >>> [find_discontinuity(e, [x], {}) for e in (sp.sign(x - 1), x * sp.Heaviside(x))]
    ['at x = 1', None]
    """
    if expr.is_Atom:
        return None
    return within_budget(partial(_search, expr, moving, domain), _UNSEARCHED, work)


def _search(
    expr: sp.Expr, moving: Collection[sp.Symbol], domain: Domain, budget: Budget
) -> str | None:
    for use in sp.ordered(expr.atoms(Interpolant)):
        if any(x in moving for argument in use.jumps_along for x in symbols_in(argument)):
            return f"at the knots of {use}"
    expr = _with_kinks_shown(expr)
    if any(_is_even_power(power.base) for power in expr.atoms(sp.Pow)):
        expr = replaced(expr, sp.Pow, _power_of_size)
    nodes = [
        node
        for node in sp.ordered(expr.atoms(*_SUSPECTS, *_SATURATING))
        if any(x in moving for x in symbols_in(node))
    ]
    for node in nodes:
        if isinstance(node, _STAIRS) or _crosses_cut(node, moving, domain):
            return f"in {_shown(node)}"
    for switch in dict.fromkeys(s for node in nodes for s in _switches(node, expr, domain)):
        variables = sorted((x for x in symbols_in(switch) if x in moving), key=natural_key)
        if not variables:
            continue
        budget.spend(_VISIT * size(switch))
        if sign_in(switch, domain):
            continue
        roots = next(filter(None, (_roots(switch, x, budget) for x in variables)), None)
        if roots is None:
            if not (
                _agrees_on(expr, switch, budget) or _pieces_meet(nodes, switch, domain, budget)
            ):
                return f"where {_shown(switch)} = 0"
            continue
        for x, root in roots:
            if _is_outside(root, *domain.get(x, (-sp.oo, sp.oo))):
                continue
            cases = _cases_at(switch, x, root, budget)
            if not all(_continuous_at(expr, switch, {x: root}, case, budget) for case in cases):
                return f"at {x} = {_shown(root)}"
    return None


def _shown(expr: sp.Expr) -> str:
    return str(expr) if size(expr) <= _LONGEST_SHOWN else "(a long formula)"


def _expanded(expr: sp.Expr, budget: Budget) -> sp.Expr:
    if expr.is_Atom:
        return expr
    budget.spend(work_to_expand(expr))
    return sp.expand(expr)


def _is_outside(root: sp.Expr, low: sp.Expr, high: sp.Expr) -> bool:
    """Whether a root is proved not to lie inside the interval."""
    if not is_short(root):
        return False
    beyond = (root - low).is_extended_nonpositive or (high - root).is_extended_nonpositive
    return bool(beyond or root.is_extended_real is False)


def _with_kinks_shown(expr: sp.Expr) -> sp.Expr:
    """The expression with `Abs` written out in each kink that is divided by its own zero.

    That is a jump, as in Max(x, 0)/x, or (x − 1)/√(x² − 2x + 1).
    """
    powers = expr.atoms(sp.Pow)
    if not (divisors := {p.base for p in powers if p.exp.is_negative}):
        return expr
    shown = {}
    for kink in (k for k in expr.atoms(sp.Max, sp.Min) if len(k.args) == 2):
        gap, sign = kink.args[0] - kink.args[1], 1 if isinstance(kink, sp.Max) else -1
        if {gap, -gap} & divisors:
            shown[kink] = (sp.Add(*kink.args) + sign * built(sp.Abs, gap)) / 2
    for root in (p for p in powers if p.base.is_Add and not p.exp.is_Integer):
        is_plain = is_short(root) and is_short(root.base) and root.base.is_polynomial()
        if is_plain and (factored := sp.factor(root.base)).has(sp.Pow) and not factored.is_Add:
            shown[root] = factored**root.exp
    return substituted(expr, shown)


def _is_even_power(base: sp.Expr) -> bool:
    return bool(base.is_Pow and base.exp.is_even)


def _power_of_size(power: sp.Pow) -> sp.Expr:
    """The power, with (u²)^p written as |u|^2p."""
    base, exponent = power.args
    return built(sp.Abs, base.base) ** (base.exp * exponent) if _is_even_power(base) else power


def _crosses_cut(node: sp.Expr, moving: Collection[sp.Symbol], domain: Domain) -> bool:
    if isinstance(node, _SATURATING):  # atan(1/x) steps from -π/2 to π/2
        divisors = [p.base for p in node.atoms(sp.Pow) if p.exp.is_negative and p.exp.is_odd]
        divisors += [sp.cos(f.args[0]) for f in node.atoms(sp.tan)]
        varying = (d for d in divisors if any(x in moving for x in symbols_in(d)))
        return not all(sign_in(d, domain, strict=False) for d in varying)
    if isinstance(node, sp.atan2):
        return not sign_in(node.args[0], domain) and sign_in(node.args[1], domain) != 1
    return isinstance(node, sp.acot) and not sign_in(node.args[0], domain)


def _switches(node: sp.Expr, whole: sp.Expr, domain: Domain) -> Iterator[sp.Expr]:
    if isinstance(node, sp.Piecewise):
        for _, where in node.args:
            yield from (r.lhs - r.rhs for r in sp.ordered(where.atoms(sp.Rel)))
    elif isinstance(node, sp.sign | sp.Heaviside):
        yield node.args[0]
    elif isinstance(node, sp.Abs):
        # |x| is continuous, but x/|x| and |x|/x are not.
        for power in whole.atoms(sp.Pow):
            shared = symbols_in(power.base) & symbols_in(node)
            if power.exp.is_negative and shared and not sign_in(power.base, domain):
                yield node.args[0]


def _roots(switch: sp.Expr, x: sp.Symbol, budget: Budget) -> list[tuple[sp.Symbol, sp.Expr]] | None:
    """Every x at which the switch can change sign, or None if they cannot all be found."""
    budget.spend(_VISIT * size(switch))
    for kink in sp.ordered(switch.atoms(sp.Abs)):
        if x in symbols_in(kink):
            sides = [
                _roots(substituted(switch, {kink: s * kink.args[0]}), x, budget) for s in (1, -1)
            ]
            return sides[0] + sides[1] if sides[0] and sides[1] else None
    if not switch.is_polynomial(x):
        return None
    if x not in symbols_in(slope := derivative(switch, x)) and _is_nonzero(slope):
        return [(x, -substituted(switch, {x: sp.S.Zero}) / slope)]
    if not is_short(switch):
        return None
    budget.spend(work_to_factor(switch))
    polynomial = sp.Poly(switch, x)
    if not 1 <= polynomial.degree() <= 2 or not _is_nonzero(polynomial.LC()):
        return None
    *higher, c = polynomial.all_coeffs()
    if len(higher) == 1:
        return [(x, -c / higher[0])]
    a, b = higher  # SymPy's `roots` would call `simplify`, whose work has no bound
    square = b**2 - 4 * a * c
    width = _signed_root(sp.factor(square) if is_short(square) else square)
    return [(x, root) for root in sp.ordered({(-b + s * width) / (2 * a) for s in (1, -1)})]


def _signed_root(square: sp.Expr) -> sp.Expr:
    """One of its two square roots. That of u² is u, which has no kink."""
    powers = (factor.as_base_exp() for factor in sp.Mul.make_args(square))
    whole = sp.Mul(*(base ** (k // 2) for base, k in powers if k.is_Integer))
    return whole * sp.sqrt(square / whole**2)


def _is_nonzero(leading: sp.Expr) -> bool:
    """Whether a leading coefficient never vanishes. If it may, as in x·y > 0, so may the switch."""
    return bool(leading.is_nonzero if is_short(leading) else sign_in(leading, {}))


def _with_switches(expr: sp.Expr, values: dict[sp.Expr, sp.Expr], budget: Budget) -> sp.Expr:
    """expr, with each listed switch given the sign of its value."""
    budget.spend(_VISIT * size(expr))

    def settle(node: sp.Basic) -> sp.Basic:
        if node.is_Relational and node.lhs - node.rhs in values:
            return built(node.func, values[node.lhs - node.rhs], sp.S.Zero)
        if isinstance(node, sp.sign | sp.Heaviside) and node.args[0] in values:
            return built(node.func, values[node.args[0]])
        if isinstance(node, sp.Abs) and node.args[0] in values:
            return built(sp.sign, values[node.args[0]]) * settle(node.args[0])
        return rebuilt(node, list(map(settle, node.args)))

    return settle(expr)


def _sides(expr: sp.Expr, switch: sp.Expr, budget: Budget) -> list[sp.Expr]:
    """expr where the switch is positive, and where it is negative."""
    return [_with_switches(expr, {switch: s, -switch: -s}, budget) for s in (sp.S.One, -sp.S.One)]


def _agrees_on(expr: sp.Expr, switch: sp.Expr, budget: Budget) -> bool:
    """Whether the two sides differ by a multiple of the switch itself."""
    above, below = _sides(expr, switch, budget)
    if above.has(*_SUSPECTS) or below.has(*_SUSPECTS):
        return False
    if not is_short(ratio := (above - below) / switch):
        return False
    budget.spend(work_to_factor(ratio))
    ratio = sp.cancel(ratio)
    return bool(ratio == 0 or (sp.denom(ratio).is_number and _is_entire(ratio)))


def _pieces_meet(nodes: Sequence[sp.Expr], switch: sp.Expr, domain: Domain, budget: Budget) -> bool:
    """Whether only `Piecewise` turns on this switch, and each one's pieces agree where it is 0."""
    for node in (node for node in nodes if {switch, -switch} & {*_switches(node, node, domain)}):
        if not isinstance(node, sp.Piecewise):
            return False
        above, below = _sides(node, switch, budget)
        if above - below not in (switch, -switch) and not vanishes_with(
            above - below, switch, budget
        ):
            return False
    return not any(isinstance(node, sp.Abs) and node.args[0] in (switch, -switch) for node in nodes)


def _is_entire(expr: sp.Expr) -> bool:
    powers = all(p.exp.is_positive for p in expr.atoms(sp.Pow))
    return powers and all(isinstance(f, sp.sin | sp.cos | sp.exp) for f in expr.atoms(sp.Function))


def _cases_at(
    switch: sp.Expr, x: sp.Symbol, root: sp.Expr, budget: Budget
) -> list[dict[sp.Expr, sp.Expr]]:
    """The signs under which this is a root. |x| - a has the root a only if a is positive."""
    kinks = list(sp.ordered((there := substituted(switch, {x: root})).atoms(sp.Abs)))
    budget.spend(2 ** len(kinks) * _VISIT * size(there))
    cases = [
        {k: v for u, s in zip(kinks, signs, strict=True) for k, v in _as_signed(u, s)}
        for signs in product((1, -1), repeat=len(kinks))
    ]
    return [case for case in cases if not kinks or _expanded(substituted(there, case), budget) == 0]


def _as_signed(kink: sp.Abs, sign: int) -> list[tuple[sp.Expr, sp.Expr]]:
    return [(kink, sign * kink.args[0]), (sp.sign(kink.args[0], evaluate=False), sp.S(sign))]


def _continuous_at(
    expr: sp.Expr,
    own: sp.Expr,
    root: Mapping[sp.Symbol, sp.Expr],
    case: Mapping[sp.Expr, sp.Expr],
    budget: Budget,
) -> bool:
    """Whether the two sides agree at this root of the switch `own`."""
    [x] = root

    def there(e: sp.Expr) -> sp.Expr:
        budget.spend(_VISIT * size(e))
        return substituted(substituted(e, root), case)

    def vanishes(switch: sp.Expr) -> bool:
        """Expansion alone does not cancel the denominator of a root."""
        return switch in (own, -own) or _expanded(there(switch), budget) == 0

    switches = {r.lhs - r.rhs for r in expr.atoms(sp.Rel)}
    switches |= {node.args[0] for node in expr.atoms(sp.sign, sp.Heaviside, sp.Abs)}
    above, below = {}, {}
    for switch in sp.ordered(switches):
        if x not in symbols_in(switch) or not vanishes(switch):
            continue
        # Just off the root a switch has the sign of its first non-zero Taylor term.
        slope = switch
        for order in range(1, 5):
            slope = derivative(slope, x)
            if (leading := _expanded(there(slope), budget)) != 0:
                above[switch], below[switch] = leading, (-1) ** order * leading
                break
        else:
            return False
    try:
        sides = [_with_switches(expr, values, budget) for values in (above, below)]
        if above and sides[0] == sides[1]:
            return True
        right, left = map(there, sides)
    except (TypeError, ValueError):  # SymPy refuses to compare a value that is not real
        return False
    return bool(right == left and not right.has(sp.nan) or _expanded(right - left, budget) == 0)
