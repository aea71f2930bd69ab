"""The checked, immutable model."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import cached_property
from types import MappingProxyType
from typing import Any

import sympy as sp

from ..runtime.data.layout import Layout
from ..symbolic.domain import Domain
from ..symbolic.trees import natural_key, size
from .arrays.attributes import KeptArrays, attributes_of, equations_as_text, read_arrays
from .arrays.defaults import data_key
from .arrays.plain import as_equations, keyed_keywords
from .arrays.written import keeps_indices
from .attributes import checked, flowing_among
from .digest import digest
from .domain import with_integers
from .equations import Increment, coefficients, dt
from .errors import DelayFound, ModelError, ModelTypeError
from .events import Event, as_event, clocks_in
from .expressions import as_list, exact, listing, read_expression
from .latex import array_model_latex, model_latex
from .limits import check_size
from .nesting import refusing_deep_nesting
from .notation import Notation, Reader, vector_equations
from .spelling import for_print


@dataclass(frozen=True, init=False, repr=False, eq=False)
class SDE:
    """dX = drift dt + diffusion dW, where column j of diffusion multiplies driver j.

    `x0` and `params` are defaults, keyed by symbols or their names. Every free symbol other
    than the state and `time` is a parameter. Floats are read as the decimals typed. Variables may
    be written as x(t), as entries of arrays, or as complex numbers. If the model has delays,
    `history` gives variables a formula in time before the start; by default they are constant.

    >>> S, r, sigma = sp.symbols("S r sigma", positive=True)
    >>> model = SDE(S, r * S, sigma * S, x0=100, params={"r": 0.05}, name="black_scholes")
    >>> print(model)
    dS = S*r*dt + S*sigma*dW1
    >>> model.parameters, model.domain[S]
    ((r, sigma), (0, oo))
    """

    state: tuple[sp.Symbol, ...]
    drift: sp.ImmutableMatrix
    diffusion: sp.ImmutableMatrix
    correlation: sp.ImmutableMatrix
    calculus: str
    time: sp.Symbol | None
    drivers: tuple[str, ...]
    parameters: tuple[sp.Symbol, ...]
    x0: Mapping[sp.Symbol, sp.Expr]
    params: Mapping[Any, Any]  # a number for a symbol; knots and values for a table
    domain: Domain
    boundary: Mapping[sp.Symbol, str]
    events: tuple[Event, ...]
    name: str
    # Coefficients that were floats a rounding error away from a short decimal, and that decimal.
    _slips: Mapping[sp.Rational, sp.Rational]
    _layout: tuple[Any, Any]  # the fields of its `Layout`

    @refusing_deep_nesting()
    def __init__(
        self,
        state: Any,
        drift: Any,
        diffusion: Any,
        *,
        correlation: Any = None,
        calculus: str = "ito",
        time: sp.Symbol | None = None,
        x0: Any = None,
        params: Mapping[Any, Any] | None = None,
        domain: Mapping[Any, Any] | None = None,
        boundary: Mapping[Any, str] | None = None,
        name: str | None = None,
        events: Sequence[Event] | None = None,
        history: Any = None,
    ) -> None:
        given = locals()
        keywords = {key: given[key] for key in _KEYWORDS}
        if history is None:
            with suppress(DelayFound):
                notation = Notation(state, keywords)
                self.__setstate__(checked(**notation.coefficients(drift, diffusion)))
                return
        equations = as_equations(state, drift, diffusion)
        self.__setstate__(_with_delays(equations, keywords | {"history": history}))

    @classmethod
    @refusing_deep_nesting()
    def from_equations(cls, equations: Mapping[sp.Symbol, Any], **keywords: Any) -> "SDE":
        """A model from `{state: expression linear in dt and the drivers}`.

        The keywords are those of `SDE`. Columns follow the natural order of the drivers' names.
        A term in `poisson` becomes an event. A key with a symbol for its index, such as u[i],
        stands for all the entries of its array.

        >>> from nvsde import dt, wiener
        >>> U, S = sp.symbols("U S")
        >>> dW, dZ = wiener("dW dZ")
        >>> SDE.from_equations({U: S * dW, S: dt + dZ}).diffusion.tolist()
        [[S, 0], [0, 1]]
        """
        if unknown := sorted(keywords.keys() - set(known := (*_KEYWORDS, "history"))):
            raise ModelTypeError(
                f"from_equations has no keyword {unknown[0]}. It takes {listing(known)}."
            )
        if keeps_indices(equations, keywords.get("events")):
            return _assemble({"_source": (equations, keywords)}, cls)
        variables, sides = vector_equations(equations)
        if keywords.get("history") is None:
            with suppress(DelayFound):
                keywords.pop("history", None)
                return cls._written_out(*Notation(variables, keywords).equations(sides))
        return _assemble(_with_delays(dict(zip(variables, sides, strict=True)), keywords), cls)

    @classmethod
    def _written_out(cls, written: Sequence[Any], keywords: dict[str, Any]) -> "SDE":
        """The model of these right sides, which are in plain real symbols."""
        state = keywords.pop("state")
        sides = {
            x: read_expression(side, f"The equation for {x.name}")
            for x, side in zip(state, written, strict=True)
        }
        clocks = clocks_in(list(sides.values()))
        rows = [coefficients(x, exact(side.xreplace(clocks))) for x, side in sides.items()]
        jumps = [
            as_event(clock, {x: r.pop(dN) for x, r in zip(state, rows, strict=True) if dN in r})
            for clock, dN in sorted(clocks.items(), key=lambda pair: natural_key(pair[1]))
        ]
        used = {key for row in rows for key in row}
        # A driver whose coefficient is 0 has left the equations but may still be correlated.
        if hasattr(correlation := keywords.get("correlation", {}), "keys"):
            keys = correlation.keys()  # pairs of drivers, or a frame's columns
            used |= {w for key in keys for w in as_list(key) if isinstance(w, Increment)}
        column = {w: j for j, w in enumerate(sorted(used - {dt}, key=natural_key))}
        check_size(len(column), "drivers")
        entries = {(i, column[w]): row[w] for i, row in enumerate(rows) for w in row if w != dt}
        return _assemble(
            checked(
                state,
                [row.get(dt, 0) for row in rows],
                sp.ImmutableMatrix.from_dok(len(state), len(column), entries),
                drivers=[w.name for w in column],
                typed=list(sides.values()),
                jumps=jumps,
                **keywords,
            ),
            cls,
        )

    @property
    def history(self) -> Mapping[Any, Any]:
        """The formulas that were given for the values before the start."""
        arrays = arrays_of(self)
        return MappingProxyType(arrays and arrays.source.keywords["history"] or {})

    def transform(self, variables: Mapping[Any, Any], inverse: Any = None) -> "SDE":
        """The model in new variables, by Itô's formula, with its start, domain and events.

        `variables` gives each new one in terms of the old. If SymPy cannot solve for the old ones,
        `inverse` gives them in terms of the new.

        >>> S, y = sp.Symbol("S", positive=True), sp.Symbol("y", real=True)
        >>> print(SDE(S, S, S).transform({y: sp.log(S)}))
        dy = 1/2*dt + dW1
        """
        from ..calculus.transform import transformed  # a later stage, which imports this file

        check_model(self, "A change of variables")
        return transformed(self, variables, inverse)

    def __getstate__(self) -> dict[str, Any]:
        if arrays := arrays_of(self):
            return {"_source": arrays.source[:2]}
        values = ((field.name, getattr(self, field.name)) for field in fields(self))
        return {key: dict(v) if isinstance(v, Mapping) else v for key, v in values}

    def __setstate__(self, values: Mapping[str, Any]) -> None:
        if "_source" in values:
            values = attributes_of(read_arrays(*values["_source"]))
        newer: dict[str, Any] = {"events": (), "_layout": ({}, ())}  # than some stored models
        for key, value in {**newer, **values}.items():
            frozen = MappingProxyType(value) if isinstance(value, dict) else value
            object.__setattr__(self, key, frozen)

    def _identity(self) -> dict[str, Any]:
        """What tells models apart. A start at 1.0 is a start at 1."""
        if arrays := arrays_of(self):
            system = arrays.system
            return {"arrays": system.fingerprint or id(system), "data": data_key(arrays.defaults)}
        return self.__getstate__() | {"x0": with_integers(self.x0)}

    @cached_property
    def _fingerprint(self) -> str | None:
        return digest(self._identity())

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, SDE):
            return NotImplemented
        return self is other or self._identity() == other._identity()

    def __hash__(self) -> int:
        return hash((self.state, self.drift, self.drivers, self.name))

    def __repr__(self) -> str:
        return (
            f"<SDE {self.name!r}: state {listing(self.state)}; drivers {listing(self.drivers)}; "
            f"parameters {listing(self.parameters)}>"
        )

    def __str__(self) -> str:
        if arrays := arrays_of(self):
            return for_print("\n".join(equations_as_text(arrays.source)))
        equations = (equation(self, i) for i in range(len(self.state)))
        return for_print("\n".join([*equations, *map(str, self.events)]))

    def _repr_latex_(self) -> str:
        arrays = arrays_of(self)
        return array_model_latex(self, arrays.source.equations) if arrays else model_latex(self)


_KEYWORDS = (
    "correlation",
    "calculus",
    "time",
    "x0",
    "params",
    "domain",
    "boundary",
    "name",
    "events",
)


def _with_delays(equations: Mapping[Any, Any], keywords: Mapping[str, Any]) -> dict[str, Any]:
    """The state of a model that has delays and no indices. It is kept as one with arrays is."""
    return {"_source": (equations, keyed_keywords(equations, keywords))}


def open_to_delays(sde: SDE) -> KeptArrays:
    """A written-out model in the form that can follow a payoff with a delay."""
    if any(layout_of(sde)):
        raise ModelError(
            "The payoff holds a delay, and the model's arrays or complex numbers are written out "
            "in parts. Build the model with history={}, or read a date with nvsde.at."
        )
    keywords = {key: getattr(sde, key) for key in _KEYWORDS}
    equations = as_equations(
        sde.state, sde.drift, sde.diffusion if sde.drivers else [], sde.drivers
    )
    pairs = sde.correlation.todok().items()
    keywords["correlation"] = {(sde.drivers[j], sde.drivers[k]): x for (j, k), x in pairs if j < k}
    return read_arrays(equations, keywords)


def arrays_of(sde: object) -> KeptArrays | None:
    """What stands behind a model with delays or kept arrays; None for one that is written out."""
    return vars(sde).get("_arrays") if isinstance(sde, SDE) else None


def check_model(sde: object, what: str = "This") -> None:
    """Raise unless it is a model that is written out. `what` names the feature that needs one."""
    if (arrays := arrays_of(sde)) and (arrays.system.delayed or arrays.system.histories):
        raise ModelError(
            f"{what} takes the state to hold all that decides the future, which under a delay it "
            "does not. A chain of linear stages can stand for the delay."
        )
    if arrays:
        raise ModelError(
            f"{what} reads a model entry by entry, and this one keeps its arrays. Write a small "
            "one out, with a key for each entry, as in {u[k]: ... for k in range(5)}."
        )
    if not isinstance(sde, SDE):
        raise ModelTypeError(
            f"Expected an nvsde.SDE, not {type(sde).__name__}. Build one with SDE(...) or "
            "SDE.from_equations(...)."
        )


def fingerprint(sde: SDE) -> str | None:
    """A digest of the whole model, the same in every process, or None if it can have none."""
    return sde._fingerprint


def layout_of(sde: SDE) -> Layout:
    return Layout(*sde._layout)


def reader_for(sde: SDE) -> Reader:
    return Reader(sde.state, sde.time, layout_of(sde))


def replace(sde: SDE, **keywords: Any) -> SDE:
    """A checked copy with some arguments, or `drivers`, changed.

    Inherited defaults of parameters that have left the model are dropped. So are the inherited
    drivers' names and an identity correlation, if the number of drivers changes.
    """
    kept = {key: getattr(sde, key) for key in ("state", "drift", "diffusion", *_KEYWORDS)}
    del kept["params"]
    if len(sde.correlation.todok()) == len(sde.drivers):
        del kept["correlation"]
    return _assemble(checked(**kept | keywords, parent=sde), type(sde))


def with_events(sde: SDE, events: Sequence[Event]) -> SDE:
    """The model with only some of its events. It keeps all its parameters and their defaults."""
    return _assemble(sde.__getstate__() | {"events": tuple(events)}, type(sde))


def flowing(sde: SDE) -> list[sp.Symbol]:
    """The variables that move between events."""
    return flowing_among(sde.state, sde.drift, sde.diffusion.todok())


def is_still(sde: SDE) -> bool:
    """Whether it is a model of events alone."""
    return bool(sde.events) and not flowing(sde)


def event_formulas(sde: SDE) -> list[sp.Basic]:
    return [e for each in sde.events for e in each.formulas]


def equation(sde: SDE, i: int, longest: float = math.inf) -> str:
    """The equation of coordinate i as text, without coefficients of more than `longest` nodes."""
    times = "*" if sde.calculus == "ito" else "∘"
    noise = sorted(sde.diffusion[i, :].todok().items()) if sde.drivers else []
    terms = [(sde.drift[i], "*", "dt"), *((g, times, sde.drivers[j]) for (_, j), g in noise)]
    shown = [
        _term(c, *rest) if size(c) <= longest else f"(...){''.join(rest)}"
        for c, *rest in terms
        if c != 0
    ]
    return f"d{sde.state[i]} = {' + '.join(shown) or 0}"


def _term(coefficient: sp.Expr, times: str, differential: str) -> str:
    if coefficient == 1:
        return differential
    return (f"({coefficient})" if coefficient.is_Add else str(coefficient)) + times + differential


def _assemble(values: Mapping[str, Any], cls: type[SDE]) -> SDE:
    sde = object.__new__(cls)
    sde.__setstate__(values)
    return sde
