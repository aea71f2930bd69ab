"""The problem of each number: a model, data and a tolerance, with the true answer."""

from dataclasses import dataclass
from itertools import count
from typing import Any

import numpy as np
import nvsde
import pandas as pd
from sympy import stats

from ..parts import Dice, Redraw
from ..symbols import Values, x
from . import draws
from .chains import Finite
from .families import FAMILIES, FORCES, KNOTS, Family, U, area, last_U
from .grids import Volatility
from .records import Columns, Reading, Schedule, Truth

_STREAM = 8  # keeps these draws apart from those of the other benchmarks
_SINCE = {area, last_U}  # what reads the row before


@dataclass(frozen=True)
class Problem:
    number: int
    family: str
    values: Values
    when: Schedule
    data: Columns
    tol: float
    truth: Truth
    states: str | None  # which are checked: "filtered", "smoothed" or none
    redraws: list[str]  # why each earlier draw of this number was dropped

    def arguments(self) -> dict[str, Any]:
        """The keywords of `nvsde.filter` that state the problem."""
        family, p, t0 = FAMILIES[self.family], self.values, self.when.t0
        sde, start, late = family.sde, family.process.start(p, t0), self.when.ticks[0] > 0
        x0 = {s: family.prior.get(s, float(start[s.name])) for s in sde.state}
        formulas = [formula for r in family.readings.values() for formula in r.formulas]
        formulas += [e for law in family.prior.values() for e in law.pspace.distribution.args]
        symbols = set(sde.parameters).union(*(formula.free_symbols for formula in formulas))
        params: dict[str, Any] = {s.name: p[s.name] for s in symbols - {*sde.state, *_SINCE}}
        if self.family == "ou-table":
            params["force"] = tuple([p[s.name] for s in column] for column in (KNOTS, FORCES))
        exact = [r.formulas[0].free_symbols for r in family.readings.values() if r.exact]
        x0 = {s: value for s, value in x0.items() if late or {s} not in exact}
        return {"x0": x0 or None, "params": params, "t0": t0 if late else None}

    def estimate(self, **options: Any) -> Any:
        """What nvsde answers. `options` go to `filter`."""
        family, frame = FAMILIES[self.family], pd.DataFrame(self.data, index=self.when.times)
        observe = {name: written(name, reading) for name, reading in family.readings.items()}
        options = self.arguments() | {"tol": self.tol, "seed": self.number} | options
        if self.states == "smoothed":
            options["smooth"] = True
        return nvsde.filter(family.sde, frame, observe=observe, **options)

    def __str__(self) -> str:
        params = sorted(self.arguments()["params"].items())
        values = " ".join(f"{name}={value:.7g}" for name, value in params if np.isscalar(value))
        return (
            f"{len(self.when.ticks)} rows {self.values['gap']:.3g} apart, tol={self.tol} {values}"
        )


def written(name: str, reading: Reading) -> Any:
    """The reading as `observe` takes it."""
    formulas = reading.formulas
    if formulas.has(*_SINCE):
        formulas = formulas.subs({area: nvsde.integral(x), last_U: nvsde.previous(U)})
    if reading.law == "StudentT":  # SymPy's has no place or scale
        return formulas[0] + formulas[1] * stats.StudentT(name.upper(), formulas[2])
    return formulas[0] if reading.exact else getattr(stats, reading.law)(name.upper(), *formulas)


def family_of(number: int) -> str:
    return list(FAMILIES)[number % len(FAMILIES)]


def _schedule(dice: Dice, family: Family, rows: int, gap: float) -> Schedule:
    """Even or irregular times. A chain's gaps are whole ticks, so that one matrix serves all."""
    ticks, tick = np.ones(rows), gap
    if dice.chance(0.4) and not isinstance(family.process, Volatility):
        ticks, tick = np.array([dice.decades(0.6, 8) for _ in ticks]), gap / 3
        ticks = ticks.round() if isinstance(family.process, Finite) else ticks
    if dice.chance(0.5) and not any(r.formulas.has(*_SINCE) for r in family.readings.values()):
        ticks[0] = 0
    return Schedule(dice.origin(10 * gap), tick, ticks)


def _data(
    dice: Dice, random: np.random.Generator, family: Family, p: Values, when: Schedule
) -> Columns:
    """Readings of a path. Some come from other parameters, hold an outlier, or have holes."""
    if dice.chance(0.25):
        p = {**p} | {name: p[name] * dice.decades(0.8, 1.25) for name in ("rate", "sigma", "noise")}
    state, data = family.process.simulate(p, when, random), {}
    for name, reading in family.readings.items():
        seen = data[name] = reading.draw(p, state, random)
        if reading.law in ("Normal", "StudentT") and dice.chance(0.15):
            mean, scale = np.broadcast_arrays(*reading.parameters(p, state)[:2])
            row = random.integers(len(seen))
            seen[row] = mean[row] + dice.sign() * dice.uniform(3.5, 5) * scale[row]
        if dice.chance(0.3) and not isinstance(family.process, Volatility):
            holes = random.random(len(seen)) < dice.uniform(0.05, 0.3)
            holes[0] &= not reading.exact  # it may give the start
            seen[holes] = np.nan
    return data


def problem(number: int) -> Problem:
    """The problem of this number: the first of its draws whose truth is sure."""
    name, redraws = family_of(number), []
    # Drawn once, so that the kinds whose truth is harder to find are not thinned out.
    family, kind = FAMILIES[name], Dice(_STREAM, number)
    rows, tol = round(kind.decades(10, family.most_rows)), kind.decades(0.05, 0.3)
    states = ("filtered" if kind.chance(0.5) else "smoothed") if kind.chance(1 / 3) else None
    for attempt in count(1):
        dice = Dice(_STREAM, number, attempt)
        p = draws.common(dice, dice.unit())
        when = _schedule(dice, family, rows, p["gap"])
        p |= {"t0": when.t0, "span": when.gaps.sum()}
        p |= family.draw(dice, p) | ({} if family.prior else {"spread": 0})
        try:
            data = _data(
                dice, np.random.default_rng([_STREAM, number, attempt, 1]), family, p, when
            )
            truth = family.process.solve(p, when, family.readings, data, tol)
        except Redraw as reason:
            redraws.append(str(reason))
        else:
            return Problem(number, name, p, when, data, tol, truth, states, redraws)
    raise AssertionError("count() has no end")
