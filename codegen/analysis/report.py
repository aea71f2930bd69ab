"""What a report says."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import islice

import sympy as sp

from ..flows.brackets import rk4_error_field, tidy_bracket
from ..model.expressions import listing
from ..model.fields import Field
from ..model.latex import SUPERSCRIPTS
from ..model.sde import SDE, is_still
from ..structure.commutativity import interacting_pairs, proved_to_commute
from ..structure.ends import bounded, square_root_factors
from ..symbolic.trees import size, symbols_in
from .events import EventEntry
from .hypotheses import Hypothesis
from .invariants import Conservation
from .verdict import Verdict

_SUPERSCRIPTS = str.maketrans("0123456789", SUPERSCRIPTS)
_MOST_BRACKETS = 6
_ORDER_HYPOTHESES = ("lipschitz", "lipschitz_correction", "smooth", "no_boundary", "events_commute")


@dataclass(frozen=True)
class FieldEntry:
    index: int
    components: Field
    method: str
    detail: str
    closed_form: Field | None
    rk4_error: Field | None


@dataclass(frozen=True)
class Report:
    sde: SDE
    params: Mapping[sp.Symbol, sp.Expr]
    mixed: bool
    fields: tuple[FieldEntry, ...]
    brackets: Mapping[tuple[int, int], Field]
    commutativity: Verdict
    exactness: Verdict
    strong_order: float
    hypotheses: Mapping[str, Hypothesis]
    jumps: tuple[str, ...]
    notes: tuple[str, ...]
    events: tuple[EventEntry, ...]
    hormander: Verdict
    invariants: Mapping[sp.Expr, Conservation]

    @property
    def is_guaranteed(self) -> bool:
        """Whether every hypothesis of the theorem on the strong order is proved."""
        return all(status == "holds" for status in self._statuses)

    @property
    def _statuses(self) -> list[str]:
        return [h.status for name, h in self.hypotheses.items() if name in _ORDER_HYPOTHESES]

    @property
    def theorem(self) -> str:
        if self.jumps:
            return "The diffusion may jump in the state, so NV does not apply."
        if self.events:
            return self._theorem_with_events
        if self.strong_order == math.inf:
            return "All the fields commute, so with exact flows NV is exact at any step size."
        if self.strong_order == 1:
            return "The Brownian fields commute, so NV has strong order 1 and needs no η."
        if self.commutativity.holds is False:
            return "The Brownian fields do not commute, so NV has strong order ½."
        return "Commutativity is undecided, so NV keeps η and has strong order at least ½."

    @property
    def _theorem_with_events(self) -> str:
        if self.strong_order == math.inf:
            return "The fields and jumps all commute, so with exact flows NV is exact on any grid."
        if self.strong_order == 1:
            return "The Brownian fields and the jumps commute, so NV has strong order 1."
        if self.commutativity.holds:
            return "A step's error moves the times of events, so NV has strong order ½."
        return "The Brownian fields and jumps are not proved to commute: NV has strong order ½."

    @property
    def guarantee(self) -> str:
        if self.jumps:
            return "No order is guaranteed."
        if self.is_guaranteed:
            return "The paper's hypotheses hold, so the strong order is guaranteed."
        if self.hypotheses["lipschitz"].status == "fails":
            cause = "The fields are not Lipschitz"
        elif "fails" in self._statuses:
            cause = "A hypothesis of the paper fails"
        else:
            cause = "The paper's hypotheses could not all be proved"
        return f"{cause}, so the orders are expected and not guaranteed."

    @property
    def advice(self) -> list[str]:
        if self.jumps:
            return [
                f"The diffusion is not continuous: {self.jumps[0]}. The Itô–Stratonovich "
                "correction is not defined there. Smooth the jump, for example with tanh."
            ]
        advice = []
        numeric = [entry for entry in self.fields if entry.closed_form is None]
        if numeric:
            is_proved = self.is_guaranteed and (
                self.hypotheses["rk4_stability"].status == "holds"
                or all(entry.index == 0 for entry in numeric)
            )
            verb = "add" if is_proved else "are expected to add"
            advice.append(f"The Runge–Kutta flows {verb} a strong error of order 2.")
        if any(entry.index for entry in numeric):
            advice.append('flows="rk4h" removes the leading term of the error of RK4, h_V.')
        if (ruled := bounded(self.sde)) and not is_still(self.sde):
            advice.append(
                f"Where paths come near the boundary of {listing(ruled)}, "
                "expect strong order ½ and weak order 1."
            )
        elif self.strong_order == math.inf and self.is_guaranteed and not numeric:
            advice.append("One step between the times that you need is enough.")
        elif self.strong_order == 0.5:
            weak = "" if self.events else "Use NV for expectations, where its weak order is 2. "
            advice.append(weak + "For single paths, halving the error takes four times the steps.")
        elif self.strong_order == 1:
            advice.append("For single paths, halving the error takes twice the steps.")
            if square_root_factors(self.sde):
                advice.append("It takes more where a square-root factor comes near 0.")
        if not self.is_guaranteed:
            advice.append("Check a result by doubling the number of steps.")
        return advice


def field_label(j: int, mixed: bool = True) -> str:
    """σʲ for a field of an independent driver, gʲ for a column as given."""
    return ("σ" if mixed or j == 0 else "g") + str(j).translate(_SUPERSCRIPTS)


def field_entry(
    j: int, d: int, field: Field, method: str, detail: str, flow: Field | None
) -> FieldEntry:
    """Field j of d, with h_V if it is a numeric Brownian flow and within its share of work."""
    # The work of four derivatives grows as the fourth power of the coupling.
    work = sum(size(e) * len(symbols_in(e) & field.keys()) ** 2 for e in field.values())
    wanted = flow is None and j > 0 and work <= min(400, max(30, 1600 // d))
    return FieldEntry(j, field, method, detail, flow, rk4_error_field(field) if wanted else None)


def shown_brackets(sde: SDE, noise: Sequence[Field]) -> dict[tuple[int, int], Field]:
    """The first few brackets of Brownian fields that are not proved to vanish."""
    if proved_to_commute(noise, sde):
        return {}
    pairs = islice(interacting_pairs(noise), 10 * _MOST_BRACKETS)
    if len(noise) > 2:
        pairs = islice((p for p in pairs if tidy_bracket(noise[p[0]], noise[p[1]])), _MOST_BRACKETS)
    return {(j + 1, m + 1): tidy_bracket(noise[j], noise[m]) for j, m in pairs}
