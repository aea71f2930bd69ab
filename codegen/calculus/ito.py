"""The differential of a function of the state and time."""

from typing import Any

import sympy as sp
from sympy.core.symbol import Str

from ..model.equations import Increment, dt
from ..model.errors import ModelError
from ..model.events import Clock, Event
from ..model.expressions import check_names, exact, read_expression
from ..model.fields import along
from ..model.functionals import Functional
from ..model.nesting import refusing_deep_nesting
from ..model.sde import SDE, check_model, flowing, reader_for
from ..model.tables import TableValue
from ..runtime.data.layout import array_name
from ..structure.drifts import ito_drift, loadings
from ..structure.points import region
from ..symbolic.derivatives import derivative, multiply
from ..symbolic.discontinuities import find_discontinuity
from ..symbolic.signs import sign_in
from ..symbolic.tidy import tidy
from ..symbolic.trees import symbols_in

_KINKED = (
    "{f} has a jump or a kink {where}, so Itô's formula does not hold: a kink adds a local time. "
    "Smooth it, or restrict the domain."
)


@refusing_deep_nesting()
def ito(sde: SDE, f: Any) -> sp.Expr:
    """df by Itô's formula, in `dt`, the drivers and the increments of any random jumps.

    >>> S, sigma = sp.symbols("S sigma", positive=True)
    >>> ito(SDE(S, 0, sigma * S), sp.log(S))
    dW1*sigma - dt*sigma**2/2
    """
    check_model(sde, "Itô's formula")
    real, imaginary = (_differential(sde, part) for part in read_function(sde, f, "f"))
    return real + sp.I * imaginary


def read_function(sde: SDE, given: Any, where: str) -> list[sp.Expr]:
    """Its real and imaginary parts."""
    parts = [exact(read_expression(part, where)) for part in reader_for(sde)(given, where)]
    if path := sp.Tuple(*parts).atoms(Functional, sp.Integral):
        raise ModelError(f"{where} holds {path.pop()}, but may read only the state and time.")
    check_names([*sde.state, *sde.parameters, *symbols_in(sp.Tuple(*parts))])
    arrays = {array_name(x.name) for x in sde.state if "[" in x.name}
    for x in symbols_in(sp.Tuple(*parts)) - {*sde.state, *sde.parameters}:
        if array_name(x.name) in arrays:
            raise ModelError(f"{where} reads {x}, but the state has no such entry.")
    return parts


def _differential(sde: SDE, f: sp.Expr) -> sp.Expr:
    if reflected := [x for x in symbols_in(f) if sde.boundary.get(x) == "reflect"]:
        raise ModelError(
            f"{reflected[0]} reflects, which adds a local time to d({f}). Use the model without "
            "its boundary for the differential between reflections."
        )
    drift, noise = coefficients_of(sde, f, "ito")
    drivers = (Increment(name, real=True) for name in sde.drivers)
    terms = [drift * dt, *(c * dW for c, dW in zip(noise, drivers, strict=True))]
    for k, event in enumerate(sde.events, 1):
        if (change := tidy(after(event, f) - f)) == 0:
            continue
        if event.rate is None:
            raise ModelError(
                f"{f} jumps at the event ({event}), which has no differential. SDE.transform "
                "carries such events over."
            )
        terms.append(change * Clock(Str(event.clock or f"dN[{k}]"), event.rate))
    return sp.Add(*terms)


def after(event: Event, f: sp.Expr) -> sp.Expr:
    return f.xreplace(dict(event.changes))


def _hidden_kink(sde: SDE, f: sp.Expr, noisy: set[sp.Symbol]) -> str | None:
    """Where f has a kink that no switch shows: a table ends, or a root's argument touches 0."""
    for use in f.atoms(TableValue):
        if symbols_in(use) & noisy:
            return f"at the end knots of {use}"
    bases = [p.base for p in f.atoms(sp.Pow) if p.exp.is_positive and (p.exp - 1).is_negative]
    bases += [1 + s * arc.args[0] for arc in f.atoms(sp.asin, sp.acos) for s in (1, -1)]
    domain, still = region(sde), set(sde.state) - set(flowing(sde))
    for base in bases:
        moving = symbols_in(base) & set(flowing(sde))
        if len(moving) != 1 or not moving <= noisy or sign_in(base, domain):
            continue
        waves = {wave: sp.Dummy(real=True) for wave in base.atoms(sp.sin, sp.cos)}
        within = {**domain, **dict.fromkeys(waves.values(), (-sp.S.One, sp.S.One))}
        is_suspect = waves or symbols_in(base) & still
        if is_suspect and sign_in(base.xreplace(waves), within, strict=False):
            return f"where {base} = 0"
    return None


def coefficients_of(sde: SDE, f: sp.Expr, calculus: str) -> tuple[sp.Expr, list[sp.Expr]]:
    """The coefficients of dt and of each driver in df, between events.

    They are in Itô's calculus or in the model's own.
    """
    columns, moving = loadings(sde), {*flowing(sde), sde.time}
    noisy = {x for column in columns for x in column}
    partials = {x: derivative(f, x) for x in sde.state if x in noisy & symbols_in(f)}
    if kink := _hidden_kink(sde, f, noisy):
        raise ModelError(_KINKED.format(f=f, where=kink))
    wound = f.replace(sp.atan2, lambda y, x: x + y)  # an angle winds on across its cut
    for e, symbols in ((wound, moving), *((partial, noisy) for partial in partials.values())):
        if where := find_discontinuity(e, symbols, sde.domain):
            raise ModelError(_KINKED.format(f=f, where=where))
    drift = ito_drift(sde) if calculus == "ito" else dict(zip(sde.state, sde.drift, strict=True))
    terms = [along({**drift, sde.time: sp.S.One}, f)]
    for (j, k), rho in sde.correlation.todok().items() if calculus == "ito" else ():
        terms += [
            multiply(rho / 2, columns[j][x], along(columns[k], partial))
            for x, partial in partials.items()
            if x in columns[j]
        ]
    return tidy(sp.Add(*terms)), [tidy(along(column, f)) for column in columns]
