"""Finding jumps, whose Dirac deltas an almost-everywhere derivative would lose.

Each switch (a condition, or the argument of sign or Heaviside) changes on a surface. The two
one-sided values are compared there. What cannot be shown continuous counts as a jump.
"""

from collections.abc import Collection, Iterator, Mapping, Sequence
from itertools import product

import sympy as sp

from .derivatives import derivative
from .domain import Domain
from .ideals import vanishes_with
from .signs import is_short, sign_in
from .trees import natural_key, symbols_in

_STAIRS = (sp.floor, sp.ceiling, sp.frac, sp.Mod, sp.DiracDelta, sp.KroneckerDelta, sp.arg)
_SATURATING = (sp.atan, sp.tanh, sp.erf, sp.erfc)
_SUSPECTS = (sp.Piecewise, sp.sign, sp.Heaviside, sp.Abs, sp.atan2, sp.acot, *_STAIRS)


class Interpolant(sp.Function):
    """A function that is pieced together between knots, whose places are not known."""

    @property
    def jumps_along(self) -> list[sp.Expr]:
        """The arguments in which it jumps at the knots."""
        raise NotImplementedError


def find_discontinuity(expr: sp.Expr, moving: Collection[sp.Symbol], domain: Domain) -> str | None:
    """Where expr may jump as the given coordinates move, or None if it is continuous.

    >>> x = sp.Symbol("x", real=True)
    >>> [find_discontinuity(e, [x], {}) for e in (sp.sign(x - 1), x * sp.Heaviside(x))]
    ['at x = 1', None]
    """
    if expr.is_Atom:
        return None
    for use in sp.ordered(expr.atoms(Interpolant)):
        if any(x in moving for argument in use.jumps_along for x in symbols_in(argument)):
            return f"at the knots of {use}"
    expr = _with_kinks_shown(expr).replace(
        _is_root_of_square, lambda p: sp.Abs(p.base.base) ** (p.base.exp * p.exp)
    )
    nodes = [
        node
        for node in sp.ordered(expr.atoms(*_SUSPECTS, *_SATURATING))
        if any(x in moving for x in symbols_in(node))
    ]
    for node in nodes:
        if isinstance(node, _STAIRS) or _crosses_cut(node, moving, domain):
            return f"in {node}"
    for switch in dict.fromkeys(s for node in nodes for s in _switches(node, expr, domain)):
        variables = sorted((x for x in symbols_in(switch) if x in moving), key=natural_key)
        if not variables or sign_in(switch, domain):
            continue
        roots = next(filter(None, (_roots(switch, x) for x in variables)), None)
        if roots is None:
            if not (_agrees_on(expr, switch) or _pieces_meet(nodes, switch, domain)):
                return f"where {switch} = 0"
            continue
        for x, root in roots:
            low, high = domain.get(x, (-sp.oo, sp.oo))
            if (root - low).is_extended_nonpositive or (high - root).is_extended_nonpositive:
                continue
            cases = _cases_at(switch, x, root) if root.is_extended_real is not False else ()
            if not all(_continuous_at(expr, x, root, case) for case in cases):
                return f"at {x} = {root}"
    return None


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
            shown[kink] = (sp.Add(*kink.args) + sign * sp.Abs(gap)) / 2
    for root in (p for p in powers if p.base.is_Add and not p.exp.is_Integer):
        is_plain = is_short(root) and root.base.is_polynomial()
        if is_plain and (factored := sp.factor(root.base)).has(sp.Pow) and not factored.is_Add:
            shown[root] = factored**root.exp
    return expr.xreplace(shown)


def _is_root_of_square(node: sp.Basic) -> bool:
    return bool(node.is_Pow and node.base.is_Pow and node.base.exp.is_even)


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


def _roots(switch: sp.Expr, x: sp.Symbol) -> list[tuple[sp.Symbol, sp.Expr]] | None:
    """Every x at which the switch can change sign, or None if they cannot all be found."""
    for kink in sp.ordered(switch.atoms(sp.Abs)):
        if x in symbols_in(kink):
            sides = [_roots(switch.xreplace({kink: s * kink.args[0]}), x) for s in (1, -1)]
            return sides[0] + sides[1] if sides[0] and sides[1] else None
    if not switch.is_polynomial(x):
        return None
    if any(p.exp.is_Integer and p.exp > 8 for p in switch.atoms(sp.Pow)):
        return None
    polynomial = sp.Poly(switch, x)
    # With a leading coefficient that may vanish, as in x·y > 0, there are other surfaces.
    if not 1 <= polynomial.degree() <= 2 or not polynomial.LC().is_nonzero:
        return None
    return [(x, root) for root in sp.ordered(sp.roots(polynomial))]


def _with_switches(expr: sp.Expr, values: dict[sp.Expr, sp.Expr]) -> sp.Expr:
    """expr, with each listed switch given the sign of its value."""

    def settle(node: sp.Basic) -> sp.Basic:
        if node.is_Relational and node.lhs - node.rhs in values:
            return node.func(values[node.lhs - node.rhs], 0)
        if isinstance(node, sp.sign | sp.Heaviside) and node.args[0] in values:
            return node.func(values[node.args[0]])
        if isinstance(node, sp.Abs) and node.args[0] in values:
            return sp.sign(values[node.args[0]]) * settle(node.args[0])
        args = tuple(map(settle, node.args))
        return node if args == node.args else node.func(*args)

    return settle(expr)


def _agrees_on(expr: sp.Expr, switch: sp.Expr) -> bool:
    """Whether the two sides differ by a multiple of the switch itself."""
    above, below = (_with_switches(expr, {switch: s, -switch: -s}) for s in (sp.S.One, -sp.S.One))
    if (
        above.has(*_SUSPECTS)
        or below.has(*_SUSPECTS)
        or not all(map(is_short, (above, below, switch)))
    ):
        return False
    ratio = sp.cancel((above - below) / switch)
    return bool(ratio == 0 or (sp.denom(ratio).is_number and _is_entire(ratio)))


def _pieces_meet(nodes: Sequence[sp.Expr], switch: sp.Expr, domain: Domain) -> bool:
    """Whether only `Piecewise` turns on this switch, and each one's pieces agree where it is 0."""
    for node in (node for node in nodes if {switch, -switch} & {*_switches(node, node, domain)}):
        above, below = (
            _with_switches(node, {switch: s, -switch: -s}) for s in (sp.S.One, -sp.S.One)
        )
        if not (isinstance(node, sp.Piecewise) and vanishes_with(above - below, switch)):
            return False
    return not any(isinstance(node, sp.Abs) and node.args[0] in (switch, -switch) for node in nodes)


def _is_entire(expr: sp.Expr) -> bool:
    powers = all(p.exp.is_positive for p in expr.atoms(sp.Pow))
    return powers and all(isinstance(f, sp.sin | sp.cos | sp.exp) for f in expr.atoms(sp.Function))


def _cases_at(switch: sp.Expr, x: sp.Symbol, root: sp.Expr) -> list[dict[sp.Expr, sp.Expr]]:
    """The signs under which this is a root. |x| - a has the root a only if a is positive."""
    kinks = list(sp.ordered((there := switch.xreplace({x: root})).atoms(sp.Abs)))
    cases = [
        {k: v for u, s in zip(kinks, signs, strict=True) for k, v in _as_signed(u, s)}
        for signs in product((1, -1), repeat=len(kinks))
    ]
    return [case for case in cases if not kinks or sp.expand(there.xreplace(case)) == 0]


def _as_signed(kink: sp.Abs, sign: int) -> list[tuple[sp.Expr, sp.Expr]]:
    return [(kink, sign * kink.args[0]), (sp.sign(kink.args[0], evaluate=False), sp.S(sign))]


def _continuous_at(
    expr: sp.Expr, x: sp.Symbol, root: sp.Expr, case: Mapping[sp.Expr, sp.Expr]
) -> bool:
    def there(e: sp.Expr) -> sp.Expr:
        return e.xreplace({x: root}).xreplace(case)

    switches = {r.lhs - r.rhs for r in expr.atoms(sp.Rel)}
    switches |= {node.args[0] for node in expr.atoms(sp.sign, sp.Heaviside, sp.Abs)}
    above, below = {}, {}
    for switch in switches:
        if x not in symbols_in(switch) or sp.expand(there(switch)) != 0:
            continue
        # Just off the root a switch has the sign of its first non-zero Taylor term.
        slope = switch
        for order in range(1, 5):
            slope = derivative(slope, x)
            if (leading := sp.expand(there(slope))) != 0:
                above[switch], below[switch] = leading, (-1) ** order * leading
                break
        else:
            return False
    try:
        sides = [_with_switches(expr, values) for values in (above, below)]
        if above and sides[0] == sides[1]:
            return True
        right, left = map(there, sides)
    except (TypeError, ValueError):  # SymPy refuses to compare a value that is not real
        return False
    return bool(right == left and not right.has(sp.nan) or sp.expand(right - left) == 0)
