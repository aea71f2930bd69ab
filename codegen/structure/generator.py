"""The model's generator: how a smooth function of the state and time moves, by Itô's formula."""

from dataclasses import dataclass

import sympy as sp

from ..model.fields import along, covariance_rate
from ..model.sde import SDE
from ..symbolic.derivatives import derivative, multiply
from ..symbolic.tidy import common_factors
from ..symbolic.trees import symbols_in
from .drifts import ito_drift
from .shared_noise import loadings_of

_MOST_VARIABLES = 8  # of a function: its covariances grow as their square


@dataclass(frozen=True)
class Generator:
    """Drifts and covariances in unit time, which the controls of Dynkin's formula integrate."""

    sde: SDE

    def drift(self, f: sp.Expr) -> sp.Expr:
        """(∂/∂t + L) f."""
        read = [x for x in self.sde.state if x in symbols_in(f)]
        # With its factors in front, a drift cancels against the derivative of a logarithm.
        speeds = {x: common_factors(ito_drift(self.sde).get(x, sp.S.Zero)) for x in read}
        bends = (multiply(sp.S.Half, self.covariance(x, derivative(f, x))) for x in read)
        return sp.Add(along({**speeds, self.sde.time: sp.S.One}, f), *bends)

    def covariance(self, f: sp.Expr, g: sp.Expr) -> sp.Expr:
        one, other = loadings_of(f, self.sde), loadings_of(g, self.sde)
        return covariance_rate(one, other, self.sde.correlation.todok())

    def applies_to(self, f: sp.Expr) -> bool:
        """Whether f is smooth, and no boundary rule, event or pole moves what it reads."""
        sde = self.sde
        read = symbols_in(f) & set(sde.state)
        moved = {*sde.boundary, *(x for event in sde.events for x, _ in event.changes)}
        if len(read) > _MOST_VARIABLES or read & moved or any(map(self.may_have_pole, read)):
            return False
        return _is_entire(f, read | {sde.time})

    def may_have_pole(self, x: sp.Symbol) -> bool:
        """Whether its drift may be infinite inside the domain. A step mirrors paths there."""
        drift, state = ito_drift(self.sde).get(x, sp.S.Zero), set(self.sde.state)
        denominators = (p.base for p in drift.atoms(sp.Pow) if not p.exp.is_nonnegative)
        vanishes = any(symbols_in(e) & state and not e.is_positive for e in denominators)
        return vanishes or bool(drift.has(sp.tan, sp.cot, sp.sec, sp.csc, sp.coth, sp.csch))


def _is_entire(e: sp.Basic, variables: frozenset[sp.Symbol]) -> bool:
    if e.is_Symbol or symbols_in(e).isdisjoint(variables):
        return True
    is_power = e.is_Pow and e.exp.is_Integer and e.exp > 0
    is_smooth = e.is_Add or e.is_Mul or is_power or isinstance(e, sp.exp | sp.sin | sp.cos)
    return bool(is_smooth) and all(_is_entire(arg, variables) for arg in e.args)
