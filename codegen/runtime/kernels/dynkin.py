"""Control variates for a barrier, from Dynkin's formula.

Let g be a path's gap to the barrier, and u(t, g, w) a smooth function that is 0 where g is. Then

    alive(T) u(T) - u(0) - (the integral of alive(t) (d/dt + L) u)

has the mean 0, where L is the generator. It is nearly the payoff itself, less a constant, if u ends
as the payoff and the integrand is small. So each u here solves the heat equation: it is a function
of g smoothed by V(t, w), a forecast of the variance that g has still to come. The forecast reads
one factor w of that variance, such as Heston's v. Any forecast gives the mean 0.

The functions are sines of g, and for a single barrier an error function, which serves a payoff
that jumps there. A second series of sines ignores the barrier, for what is paid after a hit.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from ..ir.control import Variable, repeat, when
from ..ir.lanes import Lanes, fma, lane_of, lift, select, to_float
from ..ir.memory import FlatArray, OutputArray, Rows, Scalar
from ..math.elementary import at_least, at_most, cos, exp, expm1, horner, sin, sqrt
from ..math.normal import normal_cdf
from ..random.boundary_laws import TAIL_SERIES
from ..solver.dynamics import OfStateAndTime
from ..targets.backend import FLOAT, WORD

SINES = 12  # in a series: the last has a half wave of under a deviation
FUNCTIONS = 2 * SINES + 1  # both series, and the error function
_SPREAD = 7.0  # deviations from the start that a series spans: a fat tail may go so far
_ROUNDING = 0.01  # of the whole variance: the error function keeps so much at T, and stays smooth
_LEAST_REVERSION = 1e-6  # times the horizon, which keeps the forecast from dividing by 0
_MOST_GROWTH = 3.0  # times the horizon: a forecast that grows faster would be mostly noise
_NO_BARRIER = 1e29  # a gap that the step gives to a barrier which no path can reach


class BarrierGap(NamedTuple):
    """The gap to a barrier and its factor w, with their drifts and covariances in unit time."""

    gap: Any  # each is a node of the compiler's graph, and `Lanes` in a kernel
    width: Any  # between two barriers, or 0 if there is one
    alive: Any
    factor: Any
    scale: Any  # the variance of the gap, over the factor
    reversion: Any  # how the factor's drift falls as it rises
    drift: Any
    variance: Any
    factor_drift: Any
    covariance: Any
    factor_variance: Any


class DynkinJob(NamedTuple):
    """The weighted sums of the controls that a kernel is to write."""

    count: Scalar  # 0 if there are none
    weights: FlatArray  # (sum, function)
    sums: OutputArray  # (walk, sum, replicate, path)


class _Node(NamedTuple):
    """What a node adds to a control: factors on u, and on its derivatives in g and V."""

    value: Lanes
    by_g: Lanes
    by_v: Lanes
    by_gv: Lanes
    by_vv: Lanes


class DynkinControls:
    """The controls of one walk. If its paths `stop`, it has only those that vanish at a hit."""

    def __init__(self, gap_at: OfStateAndTime, carried: Rows, horizon: Lanes, stop: bool) -> None:
        self.gap_at, self.horizon, self.stop, self.shape = gap_at, horizon, stop, carried.shape
        self.totals, self.earlier_step = Rows(FUNCTIONS, self.shape), Variable(0.0, kind=FLOAT)
        with repeat(FUNCTIONS) as i:
            self.totals[i] = 0.0
        first = BarrierGap(
            *(lane_of(x, lift(0, WORD)) for x in self._gap(carried.read(), lift(0.0)))
        )
        rate = at_least(first.reversion, -_MOST_GROWTH / horizon)
        self.rate = select(abs(rate) * horizon < _LEAST_REVERSION, _LEAST_REVERSION / horizon, rate)
        self.inflow = at_least(first.factor_drift + self.rate * first.factor, 0.0)
        self.scale, self.width, self.exists = first.scale, first.width, first.gap < _NO_BARRIER
        whole = self._forecast(lift(0.0), first.factor)[0]
        reach = sqrt(whole) * _SPREAD + at_most(abs(first.drift) * horizon, sqrt(whole) * _SPREAD)
        self.lowest, self.reach, self.rounding = first.gap - reach, reach, whole * _ROUNDING

    def _gap(self, carried: Sequence[Lanes], t: Lanes) -> BarrierGap:
        return BarrierGap(*map(lift, self.gap_at(carried, t)))

    def _forecast(self, t: Lanes, factor: Lanes) -> tuple[Lanes, Lanes, Lanes]:
        """Return V and its derivatives in the factor and in time, as if its drift were linear."""
        left, rate, inflow = at_least(self.horizon - t, 0.0), self.rate, self.inflow
        memory = -expm1(-rate * left) / rate
        slope = self.scale * memory
        ageing = fma(factor, self.scale * (rate * memory - 1.0), -slope * inflow)
        return fma(factor, slope, self.scale * inflow * (left - memory) / rate), slope, ageing

    def add_step(self, before: Sequence[Lanes], after: Sequence[Lanes], t: Lanes, h: Lanes) -> None:
        """Add the node at which a step starts, by the trapezoid rule.

        A path that dies in the first step counts until then, since a start near the barrier loses
        most paths at once. Later losses are smooth in time.
        """
        here, is_first = self._gap(before, t), self.earlier_step.get().equals(0.0)
        lived = Variable(here.alive * 0.5, self.shape)
        with when(is_first):
            there, variance = self._gap(after, t + h), self._gap(before, t + h * 0.5).variance
            share = _share_before_hit(here, there, variance * h)
            lived.set(fma(here.alive - there.alive, share, there.alive * 0.5))
        self._add(before, t, select(is_first, -1.0, 0.0), h, lived.get())
        self.earlier_step.set(h)

    def write(self, job: DynkinJob, carried: Sequence[Lanes], first: Lanes, apart: Lanes) -> None:
        """Add the last node, and write the weighted sums from this place on, so far apart."""
        self._add(carried, self.horizon, lift(1.0), lift(0.0), None)
        with repeat(job.count) as row:
            total = Variable(lift(0.0), self.shape)
            with repeat(FUNCTIONS) as i:
                total.set(fma(self.totals[i], job.weights[row * FUNCTIONS + i], total.get()))
            job.sums[first + row * apart] = select(self.exists, total.get(), 0.0)

    def _add(
        self, carried: Sequence[Lanes], t: Lanes, sign: Lanes, h: Lanes, lived: Lanes | None
    ) -> None:
        """Add sign·u at a node, less its part in the integrals over the steps on either side.

        Coefficients are read in the middle of each step, as they may switch at the node.
        """
        here, earlier = self._gap(carried, t), self.earlier_step.get()
        forecast, slope, ageing = self._forecast(t, here.factor)

        def generator(time: Lanes) -> list[Lanes]:
            rates = self._gap(carried, time)
            by_v = rates.variance + fma(slope, rates.factor_drift, ageing)
            return [
                rates.drift,
                by_v,
                slope * rates.covariance,
                slope * slope * 0.5 * rates.factor_variance,
            ]

        behind = generator(select(earlier > 0.0, t - earlier * 0.5, t + h * 0.5))
        ahead = behind if lived is None else generator(t + h * 0.5)

        def node(alive: Lanes, share: Lanes | float) -> _Node:
            pairs = zip(behind, ahead, strict=True)
            terms = (fma(a, alive * (earlier * -0.5), b * (share * -h)) for a, b in pairs)
            return _Node(*(select(alive > 0.0, x, 0.0) for x in (alive * sign, *terms)))

        counts = here.alive > 0.0  # a dead path's numbers may be anything
        gap, left = select(counts, here.gap, 0.0), select(counts, at_least(forecast, 0.0), 1.0)
        killed, is_single = (
            node(here.alive, 0.0 if lived is None else lived),
            self.width.equals(0.0),
        )
        longest = select(is_single, (self.lowest + self.reach * 2.0) * 2.0, self.width)
        self._add_sines(0, killed, gap, left, math.pi / longest, select(is_single, 2.0, 1.0))
        with when(is_single):
            self._add_error_function(killed, gap, left + self.rounding)
        if not self.stop:
            free, frequency = node(lift(1.0), 0.5), math.pi / (self.reach * 4.0)
            self._add_sines(SINES, free, here.gap - self.lowest, forecast, frequency, lift(2.0))

    def _add_sines(
        self, first: int, node: _Node, x: Lanes, variance: Lanes, frequency: Lanes, stride: Lanes
    ) -> None:
        """Add sin(k x) exp(-k^2 V / 2), where k is 1, 1 + stride, ... times the frequency.

        Each is the imaginary part of a complex number, which a ratio takes to the next.
        """
        damping, angle = exp(variance * (frequency * frequency * -0.5)), x * frequency
        cosine, sine, is_odd = cos(angle), sin(angle), stride > 1.0
        squared = damping * damping
        bend = select(is_odd, (squared * squared) * (squared * squared), squared)
        size = select(is_odd, bend, squared * damping)
        turn = (
            select(is_odd, 1.0 - sine * sine * 2.0, cosine),
            select(is_odd, sine * cosine * 2.0, sine),
        )
        real, imaginary, across, up = (
            Variable(y, self.shape)
            for y in (damping * cosine, damping * sine, size * turn[0], size * turn[1])
        )
        with repeat(SINES) as n:
            k, a, b = fma(to_float(n), stride, 1.0) * frequency, real.get(), imaginary.get()
            by_v = k * k * -0.5
            even = fma(fma(node.by_vv, by_v, node.by_v), by_v, node.value)
            total = fma(b, even, self.totals[first + n])
            self.totals[first + n] = fma(a * k, fma(node.by_gv, by_v, node.by_g), total)
            real.set(fma(a, across.get(), -b * up.get()))
            imaginary.set(fma(a, up.get(), b * across.get()))
            across.set(across.get() * bend)
            up.set(up.get() * bend)

    def _add_error_function(self, node: _Node, gap: Lanes, variance: Lanes) -> None:
        """Add Phi(g / sqrt(V)) - 1/2, whose derivatives are Hermite functions."""
        inverse = 1.0 / sqrt(variance)
        z, half = gap * inverse, inverse * 0.5
        by_vv = node.by_vv * (half * half * inverse) * z * (3.0 - z * z)
        rest = fma(node.by_gv * inverse, z * z - 1.0, -node.by_v * z) * half + node.by_g + by_vv
        density = exp(z * z * -0.5) * (inverse * (2 * math.pi) ** -0.5)
        last = FUNCTIONS - 1
        self.totals[last] = fma(density, rest, self.totals[last])
        with when(~node.value.equals(0.0)):
            self.totals[last] = fma(node.value, normal_cdf(z) - 0.5, self.totals[last])


def _share_before_hit(here: BarrierGap, there: BarrierGap, variance: Lanes) -> Lanes:
    """Return the mean share of a step before a bridge hits the nearer barrier, given that it does.

    It is a M(a + b), where a and b are the gaps in deviations and M is Mills's ratio.
    """
    is_far_side = (here.width > 0.0) & (here.gap + there.gap > here.width)
    a, b = (abs(select(is_far_side, here.width - x.gap, x.gap)) for x in (here, there))
    deviations = sqrt(variance) * 4.0
    inverse = 1.0 / (deviations + a + b)
    share = a * inverse * horner(TAIL_SERIES, deviations * inverse) * (4 * math.sqrt(2 * math.pi))
    return select(share < 1.0, share, 0.5)  # a NaN too
