"""A model's attributes, read from the user's arguments and checked against one another."""

from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import sympy as sp

from ..runtime.data.layout import Layout
from ..symbolic.trees import natural_key, symbols_in
from .correlation import check_semidefinite, read_correlation
from .diffusion import declared_drivers, numbered_drivers, read_diffusion
from .domain import (
    check_start,
    read_boundary,
    read_domain,
    read_params,
    read_start,
)
from .equations import Increment
from .errors import ModelError, ModelTypeError
from .events import Event, read_events, refuse_jumps_in
from .expressions import (
    check_continuous,
    check_names,
    exact,
    listing,
    read_state,
    read_symbol,
    read_vector,
    rounding_slips,
)
from .limits import check_size
from .notation import spelled_out
from .tables import Table, split_table_data, tables_in

if TYPE_CHECKING:
    from .sde import SDE


def checked(
    state: Any,
    drift: Any,
    diffusion: Any,
    *,
    correlation: Any = None,
    calculus: str = "ito",
    time: Any = None,
    x0: Any = None,
    params: Any = None,
    domain: Any = None,
    boundary: Any = None,
    name: str | None = None,
    events: Any = None,
    jumps: Sequence[Event] = (),
    drivers: Sequence[str] | None = None,
    parent: "SDE | None" = None,
    typed: Sequence[sp.Expr] = (),
    layout: Layout | None = None,
) -> dict[str, Any]:
    """The attributes of a model, from the user's arguments."""
    if not isinstance(calculus, str) or calculus not in ("ito", "stratonovich"):
        raise ModelError(f"calculus is {calculus!r}. Use 'ito' or 'stratonovich'.")
    if name is not None and not isinstance(name, str):
        raise ModelTypeError(f"name must be a string, not {type(name).__name__}.")
    state = read_state(state)
    check_size(len(state), "state variables")
    if time is not None and read_symbol(time, "time") in state:
        raise ModelError(f"{time} is both the time and a state variable. Remove it from the state.")
    drift = read_vector(drift, state, "drift")
    d, noise = read_diffusion(diffusion, state)
    if drivers is None:
        inherits = parent is not None and len(parent.drivers) == d
        drivers = parent.drivers if parent and inherits else numbered_drivers(d)
        drivers = declared_drivers(diffusion) or drivers
    slips = dict(parent._slips if parent else {}) | dict(
        rounding_slips({*typed, *drift, *noise.values()})
    )
    drift = [exact(b) for b in drift]
    noise = {at: value for at, given in noise.items() if (value := exact(given)) != 0}
    refuse_jumps_in([*drift, *noise.values()], "A coefficient of dt or of a Brownian motion")
    events = (*read_events(jumps, state, time), *read_events(events, state, time))
    for x in flowing_among(state, drift, noise) if events or parent else state:
        check_continuous(x, "A state variable")
    if time is not None:
        check_continuous(time, "time")
    rho = read_correlation(correlation, drivers, state, noise)
    domain = read_domain(domain, state)
    x0 = read_start(x0, state)
    formulas = [*drift, *noise.values(), *(e for each in events for e in each.formulas)]
    parameters = _parameters(
        [*state] if time is None else [*state, time],
        coefficients=formulas,
        constants={
            "correlation": list(rho.values()),
            "domain": [end for ends in domain.values() for end in ends],
            "x0": list(x0.values()),
        },
    )
    layout = layout or (Layout(*parent._layout) if parent else Layout({}, ()))
    params = spelled_out(params, parameters, layout)
    if clash := [x for x in (*state, *parameters) if x.name in layout.shapes]:
        raise ModelError(f"{clash[0]} names an array and also a symbol. Rename one.")
    if params is None and parent:
        params = {p: parent.params[p] for p in parameters if p in parent.params}
        tables = {key: data for key, data in parent.params.items() if isinstance(key, Table)}
    elif isinstance(params, Mapping) and any(np.iterable(value) for value in params.values()):
        params, tables = split_table_data(params, tables_in(formulas, parameters, {}))
    else:
        tables = {}
    values = read_params(params, parameters)
    params = {symbol: float(value) for symbol, value in values.items()}
    check_semidefinite(rho, drivers, params)
    check_start(x0, domain, values)
    return {
        "state": state,
        "drift": sp.ImmutableMatrix(drift),
        "diffusion": sp.ImmutableMatrix.from_dok(len(state), d, dict(sorted(noise.items()))),
        "correlation": sp.ImmutableMatrix.from_dok(d, d, dict(sorted(rho.items()))),
        "calculus": calculus,
        "time": time,
        "drivers": tuple(drivers),
        "parameters": parameters,
        "x0": x0,
        "params": params | tables,
        "domain": domain,
        "boundary": read_boundary(boundary, domain),
        "events": events,
        "name": name or "model",
        "_slips": dict(sorted(slips.items())),
        "_layout": tuple(layout),
    }


def _parameters(
    coordinates: Sequence[sp.Symbol],
    coefficients: Sequence[sp.Expr],
    constants: Mapping[str, Sequence[sp.Expr]],
) -> tuple[sp.Symbol, ...]:
    """Every free symbol that is not a coordinate."""
    found: set[sp.Symbol] = set().union(coordinates, *map(symbols_in, coefficients))
    for what, exprs in constants.items():
        used: set[sp.Symbol] = set().union(*(symbols_in(e) for e in exprs if not e.is_Number))
        if moving := [x for x in coordinates if x in used]:
            fix = " Write a varying correlation into the diffusion, on independent drivers."
            raise ModelError(
                f"{what} depends on {listing(moving)}, but may hold only numbers and parameters."
                + (fix if what == "correlation" else "")
            )
        found |= used
    symbols = sorted(found, key=natural_key)
    for symbol in symbols:
        if isinstance(symbol, Increment) or symbol.name == "dt":
            raise ModelError(
                f"{symbol} appears inside a coefficient. SDE(state, drift, diffusion) takes the "
                "coefficients alone; SDE.from_equations takes terms in nvsde.dt and nvsde.wiener."
            )
    check_names(symbols)
    return tuple(sorted(found.difference(coordinates), key=natural_key))


def flowing_among(
    state: Sequence[sp.Symbol], drift: Sequence[sp.Expr], noise: Iterable[tuple[int, int]]
) -> list[sp.Symbol]:
    noisy = {i for i, _ in noise}
    return [x for i, x in enumerate(state) if i in noisy or drift[i] != 0]
