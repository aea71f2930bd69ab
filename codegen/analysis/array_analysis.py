"""What can be proved about a model with arrays, for every size at once."""

import json
import math
import operator
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations_with_replacement
from typing import Any, NamedTuple, NoReturn

import sympy as sp

from ..flows.array_errors import array_rk4_error
from ..flows.entry_flows import entry_flow
from ..flows.solution import THETA, Unsolved
from ..model.arrays.attributes import KeptArrays, as_column
from ..model.arrays.display import as_written
from ..model.arrays.domains import keyed
from ..model.arrays.entries import Array, Use
from ..model.arrays.fields import SECOND_DRIVER, ArrayField, array_bracket
from ..model.arrays.sums import with_arrays
from ..model.arrays.system import ArraySystem
from ..model.domain import read_params
from ..model.errors import ModelError
from ..model.sde import SDE
from ..model.spelling import for_print
from ..runtime.data.labels import label_name
from ..structure.array_structure import ArrayStructure
from .array_witness import array_witness
from .plain import FORMAT
from .verdict import Verdict

_ORDER_KEPT = "if the start continues the history, and no delay in the noise is below half a step"


class FamilyFlow(NamedTuple):
    """The flow of the drift for the time `theta`, or of a family's noise for its increments."""

    closed_form: sp.ImmutableMatrix | None
    method: str
    detail: str
    theta: sp.Symbol = THETA


def analyze_arrays(sde: SDE, arrays: KeptArrays, params: Any) -> "ArrayAnalysis":
    """The analysis, with the values in `params` put in for plain parameters."""
    system = arrays.system
    plain = [
        x.reals[0]
        for x in system.parameters
        if not (x.shape or x.is_complex or x.name in system.wholes)
    ]
    given = {label_name(key): value for key, value in keyed(params, "params").items()}
    if others := [name for name in given if name not in {x.name for x in plain}]:
        raise ModelError(
            f"params names {others[0]}. Verdicts on a model with arrays are for all sizes and all "
            "arrays, so only plain real parameters take values."
        )
    values = read_params(given, plain)

    def fixed(field: ArrayField) -> ArrayField:
        return {x: new for x, e in field.items() if (new := with_arrays(e, values)) != 0}

    system = replace(system, drift=fixed(system.drift), noise=fixed(system.noise))
    return ArrayAnalysis(sde, values, ArrayStructure(system))


@dataclass(frozen=True, eq=False, repr=False)
class ArrayAnalysis:
    """The result of `analyze` for a model with arrays.

    Field j is that of one driver of family j, which the index `a_` picks. A column has a row for
    each variable's general entry.
    """

    sde: SDE
    params: Mapping[sp.Symbol, sp.Expr]
    _structure: ArrayStructure

    @property
    def _system(self) -> ArraySystem:
        return self._structure.system

    @property
    def _indices(self) -> range:
        return range(len(self._system.drivers) + 1)

    def _driver(self, j: int) -> Array | None:
        if operator.index(j) not in self._indices:
            raise IndexError(
                f"There is no field {j}. The drift is 0, and the model has "
                f"{len(self._system.drivers)} families of Brownian fields, numbered from 1."
            )
        return self._system.increments[j - 1] if j else None

    def _field(self, j: int, *position: int) -> ArrayField:
        """Field j. The drift moves time too."""
        if driver := self._driver(j):
            return self._structure.column(driver, *position)
        time = {self._system.time: sp.S.One} if self._system.time else {}
        return {**self._structure.drift("stratonovich"), **time}

    @cached_property
    def fields(self) -> tuple[sp.ImmutableMatrix, ...]:
        """σ⁰, the Stratonovich drift, then a field for each family of independent drivers."""
        return tuple(as_column(self._system, self._field(j)) for j in self._indices)

    def _bracket(self, j: int, m: int) -> ArrayField:
        return array_bracket(self._field(j), self._field(m, SECOND_DRIVER))

    def bracket(self, j: int, m: int) -> sp.ImmutableMatrix:
        """[σʲ, σᵐ], for the driver `a_` of family j and the driver `b_` of family m."""
        return as_column(self._system, self._bracket(j, m))

    def rk4_error(self, j: int) -> sp.ImmutableMatrix:
        """h_V for V = σʲ: one step of RK4 for the time θ falls short by h_V θ⁵."""
        return as_column(self._system, array_rk4_error(self._field(j)))

    def _verdict(
        self, is_proved: bool, pairs: Sequence[tuple[int, int]], what: str, uses: Sequence[Use]
    ) -> Verdict:
        if self._structure.noise_jump is not None:
            return Verdict(None, f"the noise {self._structure.noise_jump} may jump")
        for j, m in () if is_proved else pairs:
            if witness := array_witness(self._system, (j, m), self._bracket(j, m)):
                return Verdict(False, f"the bracket of fields {j} and {m} is not zero", witness)
        if not is_proved and (delayed := self._system.delayed_in(*uses)):
            where = self._system.delayed[delayed[0]].use.value
            return Verdict(None, f"the {where} holds a delay, of which brackets say nothing")
        if not is_proved:
            return Verdict(
                None, "a bracket could not be shown to vanish, nor to be other than zero"
            )
        if self._structure.has_undated_events:
            return Verdict(None, f"every bracket of {what} is zero, but events are not analysed")
        return Verdict(True, f"every bracket of {what} is zero, for arrays of any size")

    @cached_property
    def commutativity(self) -> Verdict:
        """Whether the Brownian fields commute. False needs only one size at which they do not."""
        structure, drivers = self._structure, self._system.increments
        pairs = combinations_with_replacement(self._indices[1:], 2)
        unproved = [
            (j, m) for j, m in pairs if not structure.commute(drivers[j - 1], drivers[m - 1])
        ]
        return self._verdict(structure.noise_commutes, unproved, "the Brownian fields", [Use.NOISE])

    @cached_property
    def exactness(self) -> Verdict:
        """Whether all the fields commute, which makes NV with exact flows exact."""
        if not self.commutativity:
            return self.commutativity
        pairs = [(0, j) for j in self._indices[1:]]
        found = self._verdict(self._structure.drift_commutes, pairs, "the fields", [Use.DRIFT])
        if found and self._system.boundary:
            return Verdict(None, "the fields commute, but a step does not see the boundary")
        return found

    @property
    def strong_order(self) -> float:
        """0.5, 1 or `math.inf`, for smooth fields and exact flows."""
        if self._structure.delay_obstacle:
            return 0.5
        return math.inf if self.exactness else 1.0 if self.commutativity else 0.5

    def _delays(self) -> dict[str, Any]:
        """What the report says of delays, if there are any."""
        recalls, reason = self._system.delayed, self._structure.delay_obstacle
        inputs = [
            {"in": x.use.value, "reads": str(as_written(k.own, {}))} for k, x in recalls.items()
        ]
        order = {"weak_order": 1 if reason else 2, "reason": reason or _ORDER_KEPT}
        return {"delays": {"inputs": inputs, **order}} if recalls else {}

    @cached_property
    def flows(self) -> tuple[FamilyFlow, ...]:
        system, found = self._system, []
        for driver in map(self._driver, self._indices):
            field = (
                self._structure.noises[driver] if driver else self._structure.drift("stratonovich")
            )
            flow = entry_flow(field, system.domain, None if driver else system.time, not driver)
            if isinstance(flow, Unsolved):
                found.append(FamilyFlow(None, "rk4" if driver else "rk2", flow.reason))
            else:
                values = {x: flow.values.get(x, x.own) for x in system.state}
                found.append(FamilyFlow(as_column(system, values), "closed form", flow.family))
        return tuple(found)

    def _needs_entries(self, *_: Any) -> NoReturn:
        raise ModelError(
            "Hörmander's condition, invariants, the paper's hypotheses and the error's law are "
            "judged entry by entry, without delays. If this model keeps its arrays, write a small "
            "one out, with a key for each entry, as in {u[k]: ... for k in range(5)}."
        )

    conserves = error_sde = _needs_entries
    hormander = hypotheses = events = property(_needs_entries)

    def to_dict(self) -> dict[str, Any]:
        """The report as plain data."""
        verdicts = {"commutativity": self.commutativity, "exactness": self.exactness}
        fields = (
            []
            if self._structure.noise_jump is not None
            else zip(self.fields, self.flows, strict=True)
        )
        return {
            "format": FORMAT,
            "model": {
                "name": self.sde.name,
                "state": list(map(str, self.sde.state)),
                "drivers": list(self.sde.drivers),
                "parameters": list(map(str, self.sde.parameters)),
                "time": self.sde.time and self.sde.time.name,
                "calculus": self.sde.calculus,
                "arrays": True,
            },
            "fields": [
                {
                    "index": j,
                    "components": dict(zip(map(str, self.sde.state), map(str, field), strict=True)),
                    "flow": {"method": flow.method, "detail": flow.detail},
                }
                for j, (field, flow) in enumerate(fields)
            ],
            **{name: {"holds": x.holds, "reason": x.reason} for name, x in verdicts.items()},
            "strong_order": "exact" if self.strong_order == math.inf else self.strong_order,
            **self._delays(),
        }

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)

    def __str__(self) -> str:
        lines = [self.sde.name, str(self.sde), ""]
        for field in self.to_dict()["fields"]:
            name = ["the Stratonovich drift", *self.sde.drivers][field["index"]]
            method, detail = field["flow"].values()
            lines.append(f"field {field['index']}, {name}: flow by {method} ({detail})")
            lines += [f"    {x}: {e}" for x, e in field["components"].items()]
        lines += ["", f"commutativity {self.commutativity}", f"exactness {self.exactness}"]
        lines.append(f"strong order: {self.strong_order:g}")
        for delays in self._delays().values():
            lines += [f"delayed in the {x['in']}: {x['reads']}" for x in delays["inputs"]]
            lines.append(f"the delays allow weak order {delays['weak_order']}: {delays['reason']}")
        return for_print("\n".join(lines))

    def __repr__(self) -> str:
        return f"<Analysis of {self.sde.name!r}>"

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))
