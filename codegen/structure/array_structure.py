"""All that the later stages may ask about a model with arrays."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import sympy as sp

from ..model.arrays.entries import (
    Array,
    Entry,
    Index,
    Recall,
    Use,
    axes_for,
    sources_of,
    with_terms,
)
from ..model.arrays.fields import (
    FIRST_DRIVER,
    SECOND_DRIVER,
    ArrayField,
    column_of,
    field_along,
    field_sum,
    noise_of,
    summed_over,
)
from ..model.arrays.recalls import SWITCHES
from ..model.arrays.system import ArraySystem
from ..model.errors import ModelError
from ..symbolic.discontinuities import find_discontinuity
from ..symbolic.tidy import factor_out, tidy
from ..symbolic.trees import symbols_in
from ..time_dependence.pieces import freeze_pieces
from .array_brackets import entries_moved, fields_commute, jump_in
from .entry_models import EntryModel, entry_models, with_piecewise_deltas
from .structure import Structure, structure_of


@dataclass(frozen=True, eq=False)
class ArrayStructure:
    """The facts about a model with arrays. Each is worked out once, when it is first read."""

    system: ArraySystem

    @cached_property
    def flowing(self) -> Sequence[Array]:
        """The arrays that move between events."""
        return [x for x in self.system.state if x in self.system.drift or x in self.system.noise]

    # The noise

    @cached_property
    def noises(self) -> Mapping[Array, ArrayField]:
        """The terms of the noise in each family of drivers."""
        drivers = self.system.increments
        return {driver: noise_of(self.system.noise, drivers, [driver]) for driver in drivers}

    def noise_from(self, drivers: Collection[Array]) -> ArrayField:
        return noise_of(self.system.noise, self.system.increments, list(drivers))

    def column(self, driver: Array, position: int = FIRST_DRIVER) -> ArrayField:
        """The field of one driver of a family, whose indices begin at this position."""
        return column_of(self.noises[driver], driver, axes_for(driver.shape, position))

    def commute(self, one: Array, other: Array) -> bool:
        """Whether each driver of one family is proved to commute with each of the other."""
        if (key := frozenset([one, other])) not in self._proofs:
            u, v = self.noises[one], self.noises[other]
            is_apart = not any(entries_moved(e, b) for a, b in ((u, v), (v, u)) for e in a.values())
            self._proofs[key] = (
                is_apart
                or (one == other and not one.shape)
                or fields_commute(self.column(one), self.column(other, SECOND_DRIVER), self.flowing)
            )
        return self._proofs[key]

    @cached_property
    def _proofs(self) -> dict[frozenset[Array], bool]:
        return {}

    def all_commute(self, drivers: Sequence[Array]) -> bool:
        """Whether all the drivers of these families are proved to commute."""
        pairs = [*((x, x) for x in drivers), *combinations(drivers, 2)]
        return all(self.commute(*pair) for pair in pairs)

    @cached_property
    def noise_jump(self) -> sp.Basic | None:
        """A term of the noise that may jump as the state moves."""
        return jump_in(self.system.noise.values(), self.flowing)

    @cached_property
    def noise_commutes(self) -> bool:
        """Whether that is proved. A delay there brings in areas with the driver's own past."""
        is_plain = self.noise_jump is None and not self.system.delayed_in(Use.NOISE)
        return is_plain and self.all_commute(self.system.increments)

    @cached_property
    def is_additive(self) -> bool:
        moving = [*self.flowing, *self.system.delayed]
        return not any(entries_moved(e, moving) for e in self.system.noise.values())

    @cached_property
    def drift_commutes(self) -> bool:
        """Whether the drift, which moves time too, is proved to commute with all the noise."""
        if self.has_staggered_switches:  # whose derivatives in time hold deltas within a step
            return False
        if self.system.delayed:  # a step then needs the path between its nodes
            return False
        drift = dict(self.drift("stratonovich"))
        drift |= {self.system.time: sp.S.One} if self.system.time else {}
        return all(fields_commute(drift, self.column(x), self.flowing) for x in self.noises)

    # The drift

    def correction(self, driver: Array) -> ArrayField:
        """Σ ∂σᵏ σᵏ, over the drivers k of one family."""
        if self.noise_jump is not None:
            raise ModelError(
                f"The diffusion is not continuous in the state: {self.noise_jump} may jump. The "
                "Itô–Stratonovich correction then holds a Dirac delta, which no flow can follow. "
                'Smooth the jump, for example with tanh. For an Itô model, scheme="euler" needs '
                "no correction."
            )
        column, which = self.column(driver), axes_for(driver.shape, FIRST_DRIVER)
        return {x: summed_over(e, which) for x, e in field_along(column, column).items()}

    def drift(self, calculus: str, leaving: Sequence[EntryModel] = ()) -> ArrayField:
        """The drift in Itô's form or in Stratonovich's, less what these entry models take."""
        found = dict(self.system.drift)
        for model in leaving:
            found |= {x: tidy(found.get(x, 0) - own) for x, own in model.drift.items()}
        if calculus != self.system.calculus:
            half = sp.S.Half if calculus == "ito" else -sp.S.Half
            left = [x for x in self.noises if not any(x in model.drivers for model in leaving)]
            for x, e in field_sum(*((half, self.correction(driver)) for driver in left)).items():
                found[x] = factor_out(found.get(x, 0) + e)
        return {x: found[x] for x in self.system.state if found.get(x, 0) != 0}

    # Boundaries and events

    @cached_property
    def entry_models(self) -> Sequence[EntryModel]:
        """The groups of families that are stepped entry by entry, with the laws at their ends."""
        return entry_models(self.system)

    def of_entry(self, model: EntryModel) -> Structure:
        return structure_of(model.sde)

    def plain(self, expr: sp.Basic) -> sp.Basic:
        """The formula in functions that a program has operations for."""
        return with_piecewise_deltas(expr)

    def is_smooth(self, exprs: Collection[sp.Basic]) -> bool:
        """Whether none of the formulas can jump as the state flows."""
        return jump_in(exprs, self.flowing) is None

    @cached_property
    def has_staggered_switches(self) -> bool:
        """Whether a coefficient jumps at a time of each entry's own, which may be off the grid."""
        if (t := self.system.time) is None:
            return False
        for e in with_terms([*self.system.drift.values(), *self.system.noise.values()]):
            own = [x for x in symbols_in(e) if isinstance(x, Entry | Index)]
            if find_discontinuity(freeze_pieces(self.plain(e), t, own, []), [t], {}):
                return True
        return False

    def variables_of(self, recall: Recall) -> list[Array]:
        """Those whose past a delayed input reads."""
        return [x for x in self.system.state if x in sources_of(recall.source)]

    @cached_property
    def jumping_histories(self) -> set[str]:
        """The variables whose history may jump."""
        histories, times = self.system.histories.items(), [self.system.time]
        return {k for k, parts in histories if any(find_discontinuity(e, times, {}) for e in parts)}

    def is_read_sharply(self, array: Array) -> bool:
        """Whether a delayed input may reach a branch, or is read at one instant."""
        system, recall = self.system, self.system.delayed[array]
        if recall.use not in (Use.DRIFT, Use.NOISE) or self.jumps_in_time(recall):
            return True
        terms = with_terms([*system.drift.values(), *system.noise.values()])
        return any(array in sources_of(x) for e in terms for x in e.atoms(sp.Abs, *SWITCHES))

    def jumps_in_time(self, recall: Recall) -> bool:
        """Whether what it reads may jump: by an event, at a branch, or in the history."""
        system, variables = self.system, self.variables_of(recall)
        changed = {change.target.array for event in system.events for change in event.changes}
        names = [x.name for x in system.variables if not {*x.arrays}.isdisjoint(variables)]
        return bool(
            not changed.isdisjoint(variables)
            or jump_in([recall.source], self.flowing) is not None
            or not self.jumping_histories.isdisjoint(names)
        )

    @cached_property
    def delay_obstacle(self) -> str | None:
        """Why delays leave only weak order 1, if they do."""
        system, delayed = self.system, self.system.delayed
        coefficients = [*system.drift.values(), *system.noise.values()]
        held = sp.Tuple(*(e for model in self.entry_models for e in model.meanings.values()))
        if system.delayed_in(Use.RATE, Use.EVENT):
            return "an event reads a delayed value"
        if any(map(self.jumps_in_time, delayed.values())):
            return "a delayed value may jump"
        if jump_in(coefficients, delayed) is not None:
            return "a coefficient may jump with a delayed value"
        if not sources_of(held).isdisjoint(delayed):
            return "a delayed value is held still over a step that has a boundary law"
        return None

    @cached_property
    def has_noisy_edges(self) -> bool:
        """Whether noise can carry a path into an event's condition and out again within a step."""
        conditions = [event.when for event in self.system.events if event.when is not None]
        noisy = {*self.system.noise, *(self.system.delayed if self.system.noise else ())}
        return any(not sources_of(e).isdisjoint(noisy) for e in conditions)

    @cached_property
    def has_undated_events(self) -> bool:
        """Whether an event can fall due between two grid points."""
        moving = {*self.flowing, *self.system.delayed, self.system.time}
        triggers = (e for e in self.system.events if e.at is None)
        return any(e.when is None or not moving.isdisjoint(sources_of(e.when)) for e in triggers)
