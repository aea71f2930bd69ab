"""A payoff whose path is drawn, on each date, given that the contract has not stopped.

The noise of each period between dates has one standard normal that moves all the quantities
together. The stops are half-lines of it. Each is paid its chance times its value, and the normal
is moved, by its quantile, into what the stops leave. Later dates inherit that move.
"""

from dataclasses import dataclass, field

import sympy as sp

from ..model.functionals import Fixing
from ..program.graph import Node, apply, exp, largest, least, override, select, sqrt
from ..smoothing.plan import NOISE, OWN_DRIVER, VARIANCE, Quantity, Smoothing, covariance_of
from ..smoothing.stops import Stop, Stops, Threshold
from ..symbolic.trees import symbols_in
from .roots import FAR
from .smoothed import Reader
from .tracker import HORIZON, Tracker

_UNREACHED = 1e4  # as a logarithm: no float is so small


def given_survival(
    smoothing: Smoothing, payoff: sp.Expr, stops: Stops, read: Reader, tracker: Tracker
) -> Node:
    """The payoff's mean over whether it stops. Its derivative is NaN if no noise decides that."""
    path = _Conditioned(smoothing, read, tracker)
    for date, own in stops.on.items():
        path.begin_period(None if date == sp.oo else date)
        for stop in own:
            path.pay(stop)
        path.end_period(is_conditioned=bool(own))
    mean = path.paid + select(path.weight > 0, path.weight * read(stops.rest, path.values), 0)
    is_sure = path.graph.all_of(path.rises)
    # Which way the normal moves a height does not depend on any normal, so the plain payoff can
    # stand in where that is not upwards.
    mean = override(~is_sure, {0: read(payoff, path.as_sampled())}, {0: mean})[0]
    return apply("differentiable_if", is_sure & path.graph.all_of(path.moves), mean)


@dataclass
class _Conditioned:
    """A path that is conditioned on survival, as far as the current period."""

    smoothing: Smoothing
    read: Reader
    tracker: Tracker
    values: dict[sp.Symbol, Node] = field(default_factory=dict)  # of earlier dates' quantities
    rises: list[Node] = field(default_factory=list)  # whether no height falls with its normal
    moves: list[Node] = field(default_factory=list)  # whether each moves with it
    date: sp.Expr | None = sp.S.Zero

    def __post_init__(self) -> None:
        quantities = self.smoothing.quantities
        self.graph = self.tracker.graph
        # Each quantity is scale·exp(base + shift), or base + shift if it has no scale.
        self.forms = {symbol: self._form(each) for symbol, each in quantities.items()}
        self.paid, self.weight = self.graph.lift(0), self.graph.lift(1)
        # How far each coordinate, or its logarithm, has been moved from the path as sampled.
        self.shifts = {q.coordinate: self.graph.lift(0) for q in quantities.values()}

    def _form(self, quantity: Quantity) -> tuple[Node | None, Node]:
        x, date, is_lognormal = quantity
        if is_lognormal and (growth := self.tracker.growth_on(x, date)):
            return growth
        sampled = self.read(quantity.read(x), {})
        return (sampled, self.graph.lift(0)) if is_lognormal else (None, sampled)

    def _moved(self, symbol: sp.Symbol, shift: Node | float) -> Node:
        scale, base = self.forms[symbol]
        return base + shift if scale is None else scale * exp(base + shift)

    def as_sampled(self) -> dict[sp.Symbol, Node]:
        return {symbol: self._moved(symbol, 0) for symbol in self.forms}

    def begin_period(self, date: sp.Expr | None) -> None:
        """Take this period's normal out of the path."""
        sde, before, self.date = self.smoothing.sde, self.date, date

        def change(x: sp.Symbol) -> Node:
            now = self.read(x if date is None else Fixing(x, date), {})
            return now - self.read(Fixing(x, before), {}) if before else now

        def accrued(covariance: sp.Symbol) -> Node:
            rate = sde.drift[sde.state.index(covariance)]
            if not symbols_in(rate).isdisjoint({*sde.state, sde.time}):
                return change(covariance)
            return self.read(rate * ((HORIZON if date is None else date) - before), {})

        scale = _inverse_root(accrued(VARIANCE))
        self.slopes = {x: accrued(covariance_of(x, NOISE)) * scale for x in self.shifts}
        self.normal = change(NOISE) * scale
        self.shifts = {x: shift - self.slopes[x] * self.normal for x, shift in self.shifts.items()}
        if OWN_DRIVER in sde.state:
            variance = accrued(covariance_of(OWN_DRIVER, OWN_DRIVER))
            self.normal = change(OWN_DRIVER) * _inverse_root(variance)
        self.uniform = apply("normal_cdf", self.normal)
        self.tails = dict.fromkeys((False, True), self.graph.lift(0))  # that stops have taken

    def pay(self, stop: Stop) -> None:
        """Pay the stop's part of its tail, at the value of a normal that is drawn there."""
        side, taken = -1 if stop.is_above else 1, self.tails[stop.is_above]
        tail = apply("normal_cdf", side * self._root(stop.threshold))
        tail = apply("smaller", apply("larger", tail, taken), 1 - self.tails[not stop.is_above])
        self.tails[stop.is_above], chance = tail, tail - taken
        normal = side * apply("normal_quantile", taken + self.uniform * chance)
        worth = self.weight * chance
        self.paid += select(worth > 0, worth * self.read(stop.value, self._values_at(normal)), 0)

    def end_period(self, is_conditioned: bool) -> None:
        """Put the normal back, between the two tails."""
        chance, normal = 1 - self.tails[False] - self.tails[True], self.normal
        if is_conditioned:
            normal = apply("normal_quantile", self.tails[False] + self.uniform * chance)
        self.values, self.weight = self._values_at(normal), self.weight * chance
        self.shifts = {x: shift + self.slopes[x] * normal for x, shift in self.shifts.items()}

    def _values_at(self, normal: Node) -> dict[sp.Symbol, Node]:
        """The quantities so far, had this period's normal that value."""
        now = (
            (s, q.coordinate) for s, q in self.smoothing.quantities.items() if q.date == self.date
        )
        return self.values | {
            s: self._moved(s, self.shifts[x] + self.slopes[x] * normal) for s, x in now
        }

    def _root(self, threshold: Threshold) -> Node:
        """The normal above which the threshold holds."""
        roots = []
        for part in threshold.parts:
            factor, symbol = part.as_independent(*self.forms, as_Add=False)
            x, (scale, base) = self.smoothing.quantities[symbol].coordinate, self.forms[symbol]
            bound, slope = self.read(threshold.level / factor, {}), self.slopes[x]
            is_upwards = (self.read(factor, {}) > 0) & (slope >= 0)
            if scale is not None:
                bound = select(bound > 0, apply("log", bound / scale), -_UNREACHED)
                is_upwards &= scale > 0
            gap = bound - base - self.shifts[x]
            holds = gap < 0 if threshold.strict else gap <= 0
            roots.append(select(slope > 0, gap * (1 / slope), select(holds, -FAR, FAR)))
            self.rises.append(is_upwards)
            self.moves.append(slope > 0)
        return least(roots) if isinstance(threshold.height, sp.Max) else largest(roots)


def _inverse_root(variance: Node) -> Node:
    return select(variance <= 0, 0, 1 / sqrt(variance))
