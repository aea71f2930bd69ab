"""Proofs that an expression vanishes: split into smooth cases, and cancel in each."""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import sympy as sp

from .budget import Budget
from .derivatives import derivative
from .domain import Domain, implied_interval
from .normal_form import NormalForm
from .polynomials import Polynomial
from .signs import factors, sign_in
from .trees import natural_key, size, symbols_in

_KINKS = (sp.Abs, sp.sign, sp.Heaviside, sp.Max, sp.Min, sp.Piecewise)
_ANALYTIC = (sp.exp, sp.log, sp.sin, sp.cos, sp.sinh, sp.cosh, sp.tanh, sp.asinh, sp.atan, sp.erf)


@dataclass(frozen=True)
class Gap:
    """The case in which a proof stopped, and what failed to cancel there."""

    domain: Domain
    form: NormalForm | None = None
    residue: Polynomial | None = None


def find_gap(
    expr: sp.Expr, domain: Domain, coordinates: Collection[sp.Symbol], budget: Budget
) -> Gap | None:
    """The case in which a proof that expr vanishes stops, or None if it is proved.

    A proof is for almost every value of the coordinates, whatever the other symbols are. Raises
    OutOfBudget.

    >>> x = sp.Symbol("x")
    >>> find_gap(sp.Max(x, 0) - (x + abs(x)) / 2, {}, [x], Budget(10_000)) is None
    True
    """
    try:
        for case, region in _cases(expr, domain, {}, coordinates, budget):
            form = NormalForm(region, budget)
            if residue := form.residue(form.of(case)):
                return Gap(region, form, residue)
    except (ZeroDivisionError, TypeError, ValueError):
        # A case divides by zero, or SymPy refuses to compare a value that is not real there.
        return Gap(domain)
    return None


def _cases(
    expr: sp.Expr,
    domain: Domain,
    signs: dict[sp.Expr, int],
    coordinates: Collection[sp.Symbol],
    budget: Budget,
) -> Iterator[tuple[sp.Expr, Domain]]:
    """expr without kinks, on regions that cover the domain but for a null set."""
    budget.spend(size(expr) // 8)
    settler = _Settler(domain, signs, budget)
    expr = settler.settle(expr)
    if settler.open is None or expr == 0:
        yield expr, domain
        return
    switch = settler.open
    budget.spend(200)
    x, root, slope = _linear_root(switch, coordinates)
    for side in (1, -1):
        region = domain
        if x is not None and root.is_number:
            low, high = domain.get(x) or implied_interval(x)
            region = {**domain, x: (root, high) if side * slope > 0 else (low, root)}
        if sign_in(switch, domain, strict=False) != -side:
            yield from _cases(expr, region, signs | {switch: side}, coordinates, budget)
    if not _vanishes_on_null_set(switch, domain, coordinates):
        on = expr if x is None else expr.subs(x, root)
        yield from _cases(on, domain, signs | {switch: 0}, coordinates, budget)


def _linear_root(
    switch: sp.Expr, coordinates: Collection[sp.Symbol]
) -> tuple[sp.Symbol | None, sp.Expr, sp.Expr]:
    """(x, root, slope) with switch = slope · (x − root), for a numeric slope."""
    for x in sorted(symbols_in(switch), key=lambda s: (s in coordinates, natural_key(s))):
        if switch.is_polynomial(x) and (slope := derivative(switch, x)).is_Rational and slope:
            return x, -switch.xreplace({x: sp.S.Zero}) / slope, slope
    return None, sp.S.Zero, sp.S.Zero


def _vanishes_on_null_set(
    switch: sp.Expr, domain: Domain, coordinates: Collection[sp.Symbol]
) -> bool:
    """Whether, for all parameters, the switch is zero only on a null set of the coordinates."""
    if isinstance(switch, sp.sin | sp.cos):
        return _vanishes_on_null_set(switch.args[0], domain, coordinates)
    if not all(isinstance(f, _ANALYTIC) for f in switch.atoms(sp.Function)):
        return False
    for x in symbols_in(switch):
        slope = switch
        # A function with a derivative of strict sign has finitely many zeros on each line.
        for _ in range(4 if x in coordinates else 0):
            slope = derivative(slope, x)
            # A parameter declared positive may still be given as 0.
            if all(s in coordinates for s in symbols_in(slope)) and sign_in(slope, domain):
                return True
    return False


class _Settler:
    """Resolves the kinks whose side is known, and notes the first switch whose side is not."""

    def __init__(self, domain: Domain, signs: dict[sp.Expr, int], budget: Budget) -> None:
        self.domain, self.signs, self.budget = domain, signs, budget
        self.open: sp.Expr | None = None
        self._done: dict[sp.Basic, sp.Basic] = {}

    def settle(self, node: sp.Basic) -> sp.Basic:
        if node.is_Atom or isinstance(node, sp.Derivative | sp.Subs | sp.Integral | sp.Sum):
            return node
        if node not in self._done:
            self._done[node] = self._settle(node)
        return self._done[node]

    def _settle(self, node: sp.Basic) -> sp.Basic:
        if isinstance(node, sp.Piecewise):
            for piece, where in node.args:
                if (holds := self._truth(where)) is None:
                    return node
                if holds:
                    return self.settle(piece)
            return sp.nan
        args = tuple(map(self.settle, node.args))
        if isinstance(node, sp.Max | sp.Min):
            best = args[0]
            for other in args[1:]:
                if (side := self._side(other - best)) is None:
                    return node
                best = other if (side > 0) == isinstance(node, sp.Max) else best
            return best
        if isinstance(node, sp.Abs | sp.sign | sp.Heaviside):
            if (side := self._side(args[0])) is None:
                return node
            return side * args[0] if isinstance(node, sp.Abs) else node.func(side, *args[1:])
        if isinstance(node, sp.log) or (node.is_Pow and not node.exp.is_Integer):
            # √(u²) is a kink in disguise.
            args = (self._unfold_squares(args[0]), *args[1:])
        if args == node.args:
            return node
        self.budget.spend(10 * len(args))
        result = node.func(*args)
        # SymPy may itself turn √(u²) into |u|.
        return self.settle(result) if result.has(sp.Abs) and self.open is None else result

    def _unfold_squares(self, radicand: sp.Expr) -> sp.Expr:
        for factor in factors(radicand):
            if factor.is_Pow and factor.exp.is_even and _is_plain_linear(factor.base):
                self._side(factor.base)
        return radicand

    def _truth(self, where: sp.Basic) -> bool | None:
        if isinstance(where, sp.ITE):
            where = where.to_nnf()
        values = {}
        for relation in sp.ordered(where.atoms(sp.Rel)):
            if (side := self._side(self.settle(relation.lhs - relation.rhs))) is None:
                return None
            values[relation] = relation.func(side, 0)
        result = where.xreplace(values)
        return bool(result) if result in (sp.true, sp.false) else None

    def _side(self, switch: sp.Expr) -> int | None:
        """The sign of the switch in this case, as the product of its factors' signs."""
        self.budget.spend(10 * size(switch))
        if switch == 0:
            return 0
        if switch.has(*_KINKS):
            return None
        side = 1
        for factor in factors(switch):
            base, k = factor.args if factor.is_Pow and factor.exp.is_Integer else (factor, 1)
            flip = -1 if base.could_extract_minus_sign() else 1
            known = self.signs.get(flip * base, sign_in(flip * base, self.domain))
            if known is None:
                self.open = flip * base if self.open is None else self.open
                return None
            side *= (flip * known) ** (2 - int(k) % 2)
        return side


def _is_plain_linear(expr: sp.Expr) -> bool:
    """Whether the sign of expr can be recorded as an interval of one symbol."""
    x, root, _ = _linear_root(expr, ())
    return x is not None and bool(root.is_number)
