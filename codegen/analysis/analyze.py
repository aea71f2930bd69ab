"""What can be proved about a model. Every member is computed on first use."""

import json
import operator
from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, cast

import sympy as sp

from ..calculus.ito import read_function
from ..flows.brackets import bracket_field, rk4_error_field
from ..flows.solution import THETA, Solution, Unsolved
from ..flows.solve import solve_flow
from ..model.domain import read_params
from ..model.expressions import read_keys, rounding_slips
from ..model.fields import Field, as_column, with_time
from ..model.nesting import refusing_deep_nesting
from ..model.notation import spelled_out
from ..model.sde import SDE, arrays_of, check_model, layout_of
from ..structure.commutativity import drift_field, readings, strong_order
from ..structure.drifts import loadings, noise_discontinuities, stratonovich_drift
from ..structure.jumps import jump_order
from ..structure.mixing import is_cheap_to_mix, mixed_fields
from ..structure.notes import notes
from ..structure.prepared import prepared
from ..symbolic.tidy import tidy
from . import error_law, verdict
from .array_analysis import analyze_arrays
from .conditions import with_values
from .display import as_latex, as_text
from .events import EventEntry, event_entries, event_orders, with_events
from .hormander import hormander
from .hypotheses import Hypothesis, judge_hypotheses
from .invariants import Conservation, conservation
from .plain import as_dict
from .report import Report, field_entry, field_label, shown_brackets


@refusing_deep_nesting()
def analyze(sde: SDE, params: Mapping[Any, Any] | None = None) -> "Analysis":
    """The fields, brackets, verdicts, orders and flows of a model.

    Parameters stay symbolic, whatever their defaults, unless `params` gives them values.

    >>> x, y, a = sp.symbols("x y a")
    >>> model = SDE([x, y], [0, 1], [[a * y, 0], [0, 1]])
    >>> analyze(model).commutativity.holds, analyze(model).strong_order
    (False, 0.5)
    >>> analyze(model, params={"a": 0}).strong_order
    inf
    """
    if arrays := arrays_of(sde):  # it has the same members, and refuses those that it cannot give
        return cast(Analysis, analyze_arrays(sde, arrays, params))
    check_model(sde)
    params = spelled_out(params, sde.parameters, layout_of(sde))
    values = read_params(params, sde.parameters)
    if not values:
        return Analysis(sde, {})
    given = read_keys(params, sde.parameters, "params", "parameter")
    floats = [sp.Float(v) for v in given.values() if isinstance(v, float | sp.Float)]
    slips = dict(rounding_slips(floats))
    values = {p: sp.sign(v) * slips[abs(v)] if abs(v) in slips else v for p, v in values.items()}
    return Analysis(with_values(sde, values), values)


@dataclass(frozen=True, eq=False)
class Flow:
    """The flow of one field for the time `theta`."""

    _field: Field = field(repr=False)
    _sde: SDE = field(repr=False)
    _is_drift: bool = field(repr=False)
    theta: sp.Symbol = THETA

    @cached_property
    @refusing_deep_nesting()
    def _solution(self) -> Solution | Unsolved:
        moving = with_time(self._field, self._sde.time) if self._is_drift else self._field
        return solve_flow(moving, self._sde.domain, forward=self._is_drift)

    @cached_property
    def closed_form(self) -> sp.ImmutableMatrix | None:
        """The state after the time `theta`, or None if no closed form was found."""
        if isinstance(self._solution, Unsolved):
            return None
        return sp.ImmutableMatrix([self._solution.values.get(x, x) for x in self._sde.state])

    @property
    def method(self) -> str:
        """Either "closed form" or the fallback: "rk2" for the drift, "rk4" for the noise."""
        if isinstance(self._solution, Solution):
            return "closed form"
        return "rk2" if self._is_drift else "rk4"

    @property
    def detail(self) -> str:
        """The family of the closed form, or why there is none."""
        found = self._solution
        return found.family if isinstance(found, Solution) else found.reason


@dataclass(frozen=True, eq=False, repr=False)
class Analysis:
    """The result of `analyze`. `sde` is the model with the values in `params` put in."""

    sde: SDE
    params: Mapping[sp.Symbol, sp.Expr]
    _invariants: dict[sp.Expr, Conservation] = field(default_factory=dict)  # asked about so far

    @cached_property
    @refusing_deep_nesting()
    def fields(self) -> tuple[sp.ImmutableMatrix, ...]:
        """σ⁰, the Stratonovich drift, then σ¹ … σᵈ for independent drivers."""
        return tuple(as_column(self._field(j), self.sde.state) for j in self._indices)

    @refusing_deep_nesting()
    def bracket(self, j: int, m: int) -> sp.ImmutableMatrix:
        """[σʲ, σᵐ] = ∂σᵐ σʲ − ∂σʲ σᵐ. The drift moves time too, so ∂σᵐ/∂t counts in [σ⁰, σᵐ]."""
        u, v = (self._field(k) if self._index(k) else drift_field(self.sde) for k in (j, m))
        return as_column(bracket_field(u, v), self.sde.state).applyfunc(tidy)

    @refusing_deep_nesting()
    def rk4_error(self, j: int) -> sp.ImmutableMatrix:
        """h_V for V = σʲ: one step of RK4 for the time θ falls short by h_V θ⁵."""
        moving = self._field(j) if self._index(j) else drift_field(self.sde)
        return as_column(rk4_error_field(moving), self.sde.state)

    @cached_property
    @refusing_deep_nesting()
    def commutativity(self) -> verdict.Verdict:
        """Whether the Brownian fields commute, with one another and with any jumps."""
        return with_events(self.sde, self._fields_commute, with_drift=False)

    @cached_property
    def _fields_commute(self) -> verdict.Verdict:
        return verdict.commutativity(self.sde)

    @cached_property
    @refusing_deep_nesting()
    def events(self) -> tuple[EventEntry, ...]:
        """Each event's `name` and `text`, and whether it `commutes` with all the fields."""
        return event_entries(self.sde)

    @cached_property
    @refusing_deep_nesting()
    def exactness(self) -> verdict.Verdict:
        """Whether all the fields and jumps commute, which makes NV with exact flows exact."""
        return with_events(self.sde, verdict.exactness(self.sde, self._fields_commute), True)

    @cached_property
    @refusing_deep_nesting()
    def hormander(self) -> verdict.Verdict:
        """Whether the Brownian fields and their brackets span the state space everywhere."""
        return hormander(readings(self.sde)[-1])

    @refusing_deep_nesting()
    def conserves(self, e: Any) -> Conservation:
        """Whether `e` is constant along every path. From then on, the report lists it.

        >>> q, p = sp.symbols("q p")
        >>> turning = SDE([q, p], [0, 0], [[-p], [q]], calculus="stratonovich")
        >>> found = analyze(turning).conserves(q**2 + p**2)
        >>> found.holds, found.kept
        (True, True)
        """
        parts = read_function(self.sde, e, "The invariant")
        if (key := parts[0] + sp.I * parts[1]) not in self._invariants:
            parts = [part.xreplace(self.params) for part in parts]
            flows = () if noise_discontinuities(self.sde) else self.flows
            self._invariants[key] = conservation(self.sde, parts, flows)
        return self._invariants[key]

    @cached_property
    @refusing_deep_nesting()
    def strong_order(self) -> float:
        """0.5, 1 or `math.inf` with exact flows, provided that the `hypotheses` hold."""
        return min(strong_order(self.sde), jump_order(self.sde))

    @cached_property
    @refusing_deep_nesting()
    def flows(self) -> tuple[Flow, ...]:
        stepped = self._stepped
        return tuple(Flow(stepped._field(j), stepped.sde, j == 0) for j in self._indices)

    @cached_property
    @refusing_deep_nesting()
    def hypotheses(self) -> dict[str, Hypothesis]:
        """The paper's hypotheses by name, each with a `status`: holds, fails or unknown."""
        noise = {field_label(j, self._mixed): f for j, f in enumerate(self._shown, start=1)}
        return {h.name: h for h in judge_hypotheses(self.sde, noise, self._mixed)}

    @refusing_deep_nesting()
    def error_sde(self, T: Any) -> SDE:
        """The limit law of the normalised error over [0, T], as a model in (X, error).

        The error is U = lim N (X − Xᴺⱽ) if the noise is proved to commute, and otherwise
        V = lim √N (X − Xᴺⱽ). It starts at 0.

        >>> x = sp.Symbol("x")
        >>> print(analyze(SDE(x, -x, 1)).error_sde(6))
        dx = -x*dt + dW1
        dU_x = -U_x*dt + sqrt(3)*dB1
        """
        return error_law.error_sde(self.sde, T, commutes=self.strong_order >= 1)

    @refusing_deep_nesting()
    def to_dict(self) -> dict[str, Any]:
        """The report as plain data, in the format described in docs/verification.md."""
        return as_dict(self._report)

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)

    @refusing_deep_nesting()
    def __str__(self) -> str:
        return as_text(self._report)

    def __repr__(self) -> str:
        return f"<Analysis of {self.sde.name!r}>"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    @refusing_deep_nesting()
    def _repr_latex_(self) -> str:
        return as_latex(self._report)

    @property
    def _indices(self) -> range:
        return range(len(self.sde.drivers) + 1)

    def _index(self, j: int) -> int:
        if operator.index(j) not in self._indices:
            raise IndexError(
                f"There is no field {j}. The drift is 0, and the model has "
                f"{len(self.sde.drivers)} Brownian fields, numbered from 1."
            )
        return j

    def _field(self, j: int) -> Field:
        return mixed_fields(self.sde)[j - 1] if self._index(j) else stratonovich_drift(self.sde)

    @cached_property
    def _stepped(self) -> "Analysis":
        """The analysis of the model as a step sees it, for which the flows are solved."""
        return Analysis(prepared(self.sde)[0], self.params)

    @cached_property
    def _mixed(self) -> bool:
        return is_cheap_to_mix(self.sde)

    @property
    def _shown(self) -> tuple[Field, ...]:
        """The Brownian fields of the report: unmixed, if the Cholesky factor is long."""
        return mixed_fields(self.sde) if self._mixed else loadings(self.sde)

    @cached_property
    def _report(self) -> Report:
        jumps = noise_discontinuities(self.sde)
        drift = [] if jumps else [(0, stratonovich_drift(self.sde))]
        entries = []
        for j, moving in (*drift, *enumerate(self._shown, start=1)):
            stepped = self._stepped
            flow = Flow(stepped._shown[j - 1] if j else stepped._field(0), stepped.sde, j == 0)
            values = flow._solution.values if isinstance(flow._solution, Solution) else None
            entries.append(
                field_entry(j, len(self._shown), moving, flow.method, flow.detail, values)
            )
        return Report(
            sde=self.sde,
            params=self.params,
            mixed=self._mixed,
            fields=tuple(entries),
            brackets=shown_brackets(self.sde, self._shown),
            commutativity=self.commutativity,
            exactness=self.exactness,
            strong_order=self.strong_order,
            hypotheses=self.hypotheses,
            jumps=tuple(jumps),
            notes=(*notes(self._stepped.sde), *event_orders(self.sde)),
            events=self.events,
            hormander=self.hormander,
            invariants=self._invariants,
        )
