"""All that the later stages may ask about a model."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import sympy as sp

from ..model.fields import Field
from ..model.sde import SDE, flowing, is_still, replace
from ..symbolic.building import substituted
from ..symbolic.discontinuities import find_discontinuity
from ..symbolic.trees import symbols_in
from ..time_dependence.singular_times import TimePole
from . import commutativity, drifts, ends, jumps, linear, roots, shared_noise
from .ends import End, SquareRootFactor
from .mixing import correlated_blocks
from .notes import notes
from .poles import Pole, split_drift
from .prepared import prepared, softened
from .splitting import Splitting, splitting_of


@lru_cache(maxsize=16)
def structure_of(sde: SDE) -> Structure:
    """The structure of the model as one step sees it.

    That is on one piece in time, and finite at both of its ends.
    """
    sde, breakpoints = prepared(sde)
    sde, time_poles = softened(sde)
    dates = (date for event in sde.events for date in event.at or ())
    return Structure(sde, (*breakpoints, *dict.fromkeys(dates)), time_poles)


@dataclass(frozen=True, eq=False)
class Structure:
    """The facts about a model that later stages build on.

    Each fact is worked out once, when first read: Euler's scheme needs no Stratonovich drift, and
    some models have none.
    """

    sde: SDE
    breakpoints: tuple[sp.Expr, ...] = ()
    time_poles: tuple[TimePole, ...] = ()

    # The drift

    @cached_property
    def ito_drift(self) -> Field:
        return drifts.ito_drift(self.sde)

    @cached_property
    def stratonovich_drift(self) -> Field:
        return drifts.stratonovich_drift(self.sde)

    def drift_of(self, x: sp.Symbol) -> sp.Expr:
        """The drift of x, in Itô's form."""
        return self.ito_drift.get(x, sp.S.Zero)

    @cached_property
    def is_smooth(self) -> bool:
        """Whether no coefficient that a step reads can jump as the state moves."""
        return self.is_ito_smooth and self._is_continuous(self.stratonovich_drift)

    @cached_property
    def is_ito_smooth(self) -> bool:
        """Whether none of the Itô coefficients can jump as the state moves."""
        if drifts.noise_discontinuities(self.sde) or self.cusps or jumps.is_rough(self.sde):
            return False
        return self._is_continuous(self.ito_drift)

    def _is_continuous(self, drift: Field) -> bool:
        moving = self.flowing if self.sde.events else self.sde.state
        return not any(find_discontinuity(b, moving, self.sde.domain) for b in set(drift.values()))

    @cached_property
    def jacobian(self) -> Mapping[sp.Symbol, Field]:
        """The Jacobian of the Itô drift, by rows."""
        return linear.jacobian(self.sde)

    @cached_property
    def linear_block(self) -> Sequence[sp.Symbol]:
        """The coordinates that form a small linear system of their own, with constant noise."""
        return linear.linear_block(self.sde, self.jacobian)

    @property
    def splitting(self) -> Splitting:
        """The linear part with its additive noise, and the rest."""
        return splitting_of(self.sde)

    @property
    def linear_factors(self) -> Splitting:
        """The splitting whose linear part has only the coordinates that are linear altogether."""
        return splitting_of(self.sde, only_factors=True)

    # The noise

    @cached_property
    def columns(self) -> tuple[Field, ...]:
        """The diffusion by driver, before the correlation mixes it."""
        return drifts.loadings(self.sde)

    @cached_property
    def rows(self) -> Mapping[sp.Symbol, Mapping[int, sp.Expr]]:
        """The diffusion by coordinate."""
        return ends.noise_rows(self.sde)

    @cached_property
    def correlations(self) -> Mapping[tuple[int, int], sp.Expr]:
        """The entries that are not 0."""
        return dict(self.sde.correlation.todok())

    @cached_property
    def blocks(self) -> Sequence[Sequence[int]]:
        """The groups of two or more drivers that are correlated with one another."""
        return correlated_blocks(self.sde)

    def triangle(self, block: Sequence[int]) -> list[sp.Expr]:
        """A block's correlations up to the diagonal, by rows."""
        return [self.correlations.get((i, j), sp.S.Zero) for i in block for j in block if j <= i]

    @cached_property
    def is_additive(self) -> bool:
        return all(symbols_in(g).isdisjoint(self.sde.state) for g in self.sde.diffusion.values())

    @cached_property
    def noise_commutes(self) -> bool:
        """Whether the fields of the independent drivers are proved to commute."""
        return commutativity.noise_commutes(self.sde)

    @cached_property
    def columns_commute(self) -> bool:
        return commutativity.proved_to_commute(self.columns, self.sde)

    @cached_property
    def all_commute(self) -> bool:
        """Whether the drift is proved to commute with the noise too, and no boundary interferes."""
        return commutativity.strong_order(self.sde) == math.inf

    def noise_of(
        self, e: sp.Expr, weights: Mapping[sp.Symbol, sp.Expr] | None = None
    ) -> dict[int, sp.Expr]:
        """The noise of a formula of the state, by driver. `weights` scale a coordinate's own."""
        return shared_noise.loadings_of(e, self.sde, weights)

    def lone_coordinate(self, e: sp.Expr) -> sp.Symbol | None:
        return shared_noise.lone_coordinate(e, self.sde)

    def share_noise(self, one: sp.Expr, other: sp.Expr) -> bool:
        return shared_noise.share_noise(one, other, self.sde)

    def are_correlated(self, one: sp.Expr, other: sp.Expr) -> bool:
        return shared_noise.are_correlated(one, other, self.sde)

    # Events

    @cached_property
    def flowing(self) -> Sequence[sp.Symbol]:
        return flowing(self.sde)

    @cached_property
    def is_still(self) -> bool:
        """Whether it is a model of events alone."""
        return is_still(self.sde)

    @cached_property
    def jump_order(self) -> float:
        return jumps.jump_order(self.sde) if self.sde.events else math.inf

    @cached_property
    def has_timed_rates(self) -> bool:
        return bool(self.sde.events) and jumps.has_timed_rates(self.sde)

    @cached_property
    def timers(self) -> frozenset[sp.Symbol]:
        """What the flows may compare with their own time, such as the end of a pulse."""
        return jumps.read_by_flows(self.sde) if self.jump_order < math.inf else frozenset()

    @cached_property
    def has_edges(self) -> bool:
        """Whether the flows can take a path into the condition of an event."""
        return jumps.has_edges(self.sde)

    @cached_property
    def noisy_edges(self) -> Sequence[sp.Expr]:
        """The heights with noise in those conditions."""
        return jumps.noisy_edges(self.sde)

    @cached_property
    def walls(self) -> Mapping[sp.Symbol, Sequence[End]]:
        """By coordinate, the levels at which an event always fires, and so which no path passes."""
        return jumps.walls(self.sde)

    def meets_edge_blindly(self, height: sp.Expr) -> bool:
        """Whether its bridge and that of some edge are drawn apart, though they share noise."""
        return jumps.meets_edge_blindly(self.sde, height)

    def moves_jumps(self, x: sp.Symbol) -> bool:
        return jumps.moves_jumps(self.sde, x)

    def title_of(self, event: int) -> str:
        return jumps.title(self.sde, event)

    # Where the flows break down

    @cached_property
    def factors(self) -> tuple[SquareRootFactor, ...]:
        return ends.square_root_factors(self.sde)

    @cached_property
    def ruled(self) -> Sequence[sp.Symbol]:
        """The coordinates with a boundary rule, but for square-root factors."""
        return ends.bounded(self.sde)

    @cached_property
    def absorbed(self) -> Sequence[sp.Symbol]:
        return [x for x in self.ruled if self.sde.boundary[x] == "absorb"]

    def finite_ends(self, x: sp.Symbol) -> tuple[End, ...]:
        return ends.finite_ends(self.sde, x)

    def may_repel(self, x: sp.Symbol, end: End) -> bool:
        return ends.may_repel(self.sde, x, end)

    def repulsion_powers(self, x: sp.Symbol, end: End) -> list[sp.Expr]:
        return ends.repulsion_powers(self.sde, x, end)

    def is_bessel_like(self, x: sp.Symbol, end: End) -> bool:
        """Whether distance · drift / variance is known to have a finite limit at the end."""
        return all(q.is_comparable and q >= 0 for q in self.repulsion_powers(x, end))

    @cached_property
    def fed_ends(self) -> Mapping[sp.Symbol, tuple[End, ...]]:
        return ends.fed_ends(self.sde)

    @cached_property
    def root_ends(self) -> Mapping[sp.Symbol, tuple[sp.Expr, sp.Expr]]:
        return ends.root_ends(self.sde)

    @cached_property
    def joined_ends(self) -> Sequence[sp.Symbol]:
        return shared_noise.joined_ends(self.sde)

    @cached_property
    def roots(self) -> Sequence[sp.Expr]:
        """The arguments of the roots in the noise that may reach 0."""
        return roots.root_arguments(self.sde)

    def has_root(self, e: sp.Expr) -> bool:
        return any(roots.is_root(power, self.sde) for power in e.atoms(sp.Pow))

    def with_real_roots(self, e: sp.Expr) -> sp.Expr:
        """The expression in which each root of the noise is 0 where its argument is negative."""
        found = (power for power in e.atoms(sp.Pow) if roots.is_root(power, self.sde))
        return substituted(e, {p: sp.Max(p.base, 0, evaluate=False) ** p.exp for p in found})

    @cached_property
    def cusps(self) -> Sequence[tuple[sp.Expr, sp.Expr]]:
        return ends.cusps(self.sde)

    @cached_property
    def linear_poles(self) -> Sequence[sp.Expr]:
        return ends.linear_poles(self.sde)

    @cached_property
    def poles(self) -> tuple[Pole, ...]:
        """The drift's simple poles that the noise can reach."""
        return split_drift(self.sde).poles

    @cached_property
    def has_other_poles(self) -> bool:
        return not split_drift(self.sde).complete

    @cached_property
    def has_laws(self) -> bool:
        """Whether a law near an end, a pole or a cusp may replace a step."""
        return bool(self.ruled or self.factors or self.fed_ends or self.poles or self.cusps)

    @cached_property
    def notes(self) -> Sequence[str]:
        return notes(self.sde)

    # Parts of the model, which some laws step by themselves

    @cached_property
    def without_poles(self) -> Structure:
        return Structure(replace(self.sde, drift=list(split_drift(self.sde).rest)))

    @cached_property
    def without_drift(self) -> Structure:
        sde = self.sde
        zeros, events = [0] * len(sde.state), jumps.idle_events(sde, sde.state)
        return Structure(replace(sde, drift=zeros, calculus="ito", events=events, boundary=None))

    def holding(self, held: Collection[sp.Symbol]) -> Structure:
        """The other coordinates' Itô equation, with these as its parameters."""
        sde = self.sde
        rows = [i for i, x in enumerate(sde.state) if x not in held]
        state = [sde.state[i] for i in rows]
        rest = SDE(
            state,
            list(map(self.drift_of, state)),
            sde.diffusion.extract(rows, list(range(len(sde.drivers)))),
            correlation=sde.correlation if sde.drivers else None,
            time=sde.time,
            domain={x: sde.domain[x] for x in state},
            events=jumps.idle_events(sde, state),
        )
        return Structure(rest)
