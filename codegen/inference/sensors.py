"""What each column of the data reads: a law, a variable exactly, or a count."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import sympy as sp

from ..model.errors import ModelError, ModelTypeError
from ..model.expressions import exact, read_expression
from ..model.functionals import Fixing, Functional, TimeIntegral, apart
from ..model.laws import is_discrete, log_density
from ..model.marks import Mark, drawn
from ..model.request import GuidedReading
from ..model.schedules import Previous
from ..model.sde import SDE, flowing, reader_for
from ..structure.ends import noise_rows
from ..symbolic.building import replaced, substituted
from ..symbolic.derivatives import derivative
from ..symbolic.tidy import common_factors
from ..symbolic.trees import symbols_in

BEGIN = sp.Symbol("t (the row before)", real=True)
_SAME_COUNT = sp.Rational(1, 10**9)  # of a count: a smaller difference from its reading is rounding
_ON_END = sp.Rational(1, 10**300)  # SymPy would hold that a positive variable is never 0
_UNSMOOTH = (
    Functional,
    sp.Piecewise,
    sp.Max,
    sp.Min,
    sp.Abs,
    sp.sign,
    sp.Heaviside,
    sp.floor,
    sp.ceiling,
    sp.Mod,
)


class Integrated(NamedTuple):
    """The law of a variable given the other drivers. The variable itself holds its centre."""

    variance: sp.Symbol  # a further variable
    is_lognormal: bool

    def log_density(self, centre: sp.Expr, value: sp.Expr) -> sp.Expr:
        gap, slope = (sp.log(value / centre), value) if self.is_lognormal else (value - centre, 1)
        found = -(gap**2 / self.variance + sp.log(2 * sp.pi * self.variance * slope**2)) / 2
        return sp.Piecewise((found, self.variance > 0), (-sp.oo, True))

    def drawn(
        self, centre: np.ndarray, variance: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        noise = np.sqrt(variance) * rng.standard_normal(len(variance))
        return np.asarray(centre * np.exp(noise) if self.is_lognormal else centre + noise)


@dataclass(frozen=True)
class Sensor:
    """One column. `previous(e)` has become a fixing at BEGIN, and an integral runs from there."""

    sde: SDE
    name: Hashable
    column: int
    formula: sp.Expr  # a `Mark`, or what is read exactly
    shift: sp.Expr = sp.S.Zero  # the reading is shift + factor · formula
    factor: sp.Expr = sp.S.One
    integrated: Integrated | None = None  # if the own noise of what it reads exactly is

    @property
    def law(self) -> Mark | None:
        return self.formula if isinstance(self.formula, Mark) else None

    @property
    def symbol(self) -> sp.Symbol:
        """The parameter that holds a row's reading."""
        return sp.Symbol(f"reading {self.column} ", real=True)

    @property
    def is_count(self) -> bool:
        """Whether it exactly reads what only events change, so that a value has a chance."""
        is_still = symbols_in(self.formula).isdisjoint(flowing(self.sde))
        return not (self.law or self.integrated) and is_still and not self.formula.has(TimeIntegral)

    @cached_property
    def variable(self) -> sp.Symbol | None:
        """The one variable of which it is an invertible function, if it is read exactly."""
        return self._inverse[0] if self._inverse else None

    @cached_property
    def _inverse(self) -> tuple[sp.Symbol, sp.Expr] | None:
        read = symbols_in(self.formula) & set(self.sde.state)
        if self.law or len(read) != 1 or self.formula.has(*_UNSMOOTH):
            return None
        x, y = next(iter(read)), sp.Dummy(real=True)
        try:
            solutions = [y] if self.formula == x else sp.solve(self.formula - y, x)
        except NotImplementedError:
            return None
        return (x, solutions[0].xreplace({y: self.symbol})) if len(solutions) == 1 else None

    @property
    def inverse(self) -> sp.Expr:
        """`variable` in terms of the reading."""
        assert self._inverse
        return self._inverse[1]

    @property
    def log_weight(self) -> sp.Expr:
        """The log of a particle's weight. A guide adds the density of a step onto a reading."""
        if self.law:
            standard = (self.symbol - self.shift) / self.factor
            law = Mark(*self.law.args[:2], *map(_keeping_differences, self.law.parameters))
            limits = (x.value for x in drawn([law]).limits if not x.value.is_nonnegative)
            beyond = sum(sp.sqrt(sp.Min(x, 0)) for x in limits if is_discrete(law))  # 0, or NaN
            return log_density(law, standard) - sp.log(abs(self.factor)) + beyond
        if self.integrated:
            return self.integrated.log_density(self.variable, self.symbol)
        if self.is_count:
            agrees = abs(self.formula - self.symbol) <= _SAME_COUNT * abs(self.symbol)
        else:  # a particle must be absorbed where the reading is, and not otherwise
            both = self.variable, self.symbol
            are_on = ([abs(x - end) < _ON_END for x in both] for end in self.absorbing_ends)
            agrees = sp.And(*((a & b) | (~a & ~b) for a, b in are_on))
        return sp.Piecewise((0, agrees), (-sp.oo, True))

    @property
    def absorbing_ends(self) -> list[sp.Expr]:
        """Those of the variable that it reads exactly. There a reading has a chance."""
        is_absorbed = self.sde.boundary.get(self.variable) == "absorb"
        return (
            [e for e in self.sde.domain[self.variable] if not e.is_infinite] if is_absorbed else []
        )

    @property
    def shown(self) -> tuple[sp.Expr, ...]:
        """What a prediction of it needs of each particle."""
        if self.integrated:
            return self.variable, self.integrated.variance
        return (*self.law.parameters, self.shift, self.factor) if self.law else (self.formula,)

    @property
    def centre(self) -> sp.Expr:
        """The formula about which its readings lie, if one is plain to see."""
        is_centred = self.law and self.law.law in ("Normal", "Poisson", "Laplace", "Cauchy")
        return self.shift if self.shift != 0 else self.shown[0] if is_centred else self.formula

    @cached_property
    def guide(self) -> GuidedReading | None:
        """What leads a particle to it. Nothing does unless the noise moves it directly."""
        noisy = {x for x, row in noise_rows(self.sde).items() if row}
        if not self.law:
            if (x := self.variable) not in noisy or self.integrated:
                return None
            formula = sp.log(x) if _is_multiplied(self.sde, x) else x
            return GuidedReading(formula, sp.S.Zero, self.column, self.sde.state.index(x))
        mean, deviation = self.law.parameters if self.law.law == "Normal" else (sp.S.Zero,) * 2
        if symbols_in(mean) & noisy and not (mean.has(*_UNSMOOTH) or deviation.has(Functional)):
            return GuidedReading(mean, deviation**2, self.column, -1)
        return None


def _keeping_differences(formula: sp.Expr) -> sp.Expr:
    """The formula, with each change since the row before held as one factor.

    SymPy would multiply it out, and a count of 0 would then be left with the terms' rounding.
    """

    def held(total: sp.Expr) -> sp.Expr:
        if not total.has(Fixing):
            return total
        common, change = sp.factor_terms(total).as_independent(Fixing, as_Add=False)
        return common * sp.sign(change) * sp.Abs(change)

    return replaced(formula, sp.Add, held)


def _is_multiplied(sde: SDE, x: sp.Symbol) -> bool:
    """Whether it is positive and a factor of its own noise, so that its log is nearer a normal."""
    loadings = map(common_factors, noise_rows(sde)[x].values())
    is_positive = sde.domain[x][0].is_nonnegative
    return bool(is_positive) and all(x in sp.Mul.make_args(g) for g in loadings)


def read_formula_or_law(sde: SDE, given: Any, where: str) -> sp.Expr:
    """A real formula of the model's symbols, with a `Mark` for each law."""
    real, imaginary = reader_for(sde)(given, where)
    if imaginary != 0:
        raise ModelError(f"{where} is complex. Take its re and im, each as a column of its own.")
    return exact(read_expression(real, where))


def read_sensors(sde: SDE, observe: Any) -> tuple[Sensor, ...]:
    if not isinstance(observe, Mapping):
        raise ModelTypeError(
            'observe must be a dict by column, as in {"level": Normal("Y", x, noise), "rate": r}, '
            f"not {type(observe).__name__}."
        )
    read = (_cached_sensor if isinstance(x, sp.Basic) else _sensor for x in observe.values())
    return tuple(
        each(sde, name, k, observe[name])
        for k, (name, each) in enumerate(zip(observe, read, strict=True))
    )


def _sensor(sde: SDE, name: Hashable, column: int, given: Any) -> Sensor:
    where = f"The reading of {name!r}"
    formula = read_formula_or_law(sde, given, where)
    for node in formula.atoms(Functional):
        if not isinstance(node, Previous | TimeIntegral) or node.argument.has(Functional):
            raise ModelError(
                f"{where} holds {node}. Of the path it may read only previous(e), on the row "
                "before, and integral(e) from there. Keep anything else in a variable."
            )
    formula = replaced(
        formula, Previous, lambda e: apart(Fixing(e.argument, BEGIN), sde.state, sde.time)
    )
    if not formula.has(Mark) and symbols_in(formula).isdisjoint(sde.state):
        raise ModelError(
            f"{where} is {formula}, which holds no variable of the model. Use the model's own "
            f"symbols, with their assumptions: {', '.join(map(str, sde.state))}."
        )
    return Sensor(sde, name, column, *_as_one_law(formula, where))


_cached_sensor = lru_cache(maxsize=64)(_sensor)  # a sampler calls `filter` thousands of times


def _as_one_law(formula: sp.Expr, where: str) -> tuple[sp.Expr, ...]:
    """The formula; or the Z of a + b·Z, and then a and b unless a normal law takes them in."""
    marks = formula.atoms(Mark)
    if not marks or marks == {formula}:
        return (formula,)
    mark, z = marks.pop(), sp.Dummy(real=True)
    plain = substituted(formula, {mark: z})
    if (
        marks
        or is_discrete(mark)
        or any(e.has(z) for e in plain.atoms(*_UNSMOOTH))
        or (factor := derivative(plain, z)).has(z)
    ):
        raise ModelError(
            f"{where} must be one law, or a + b·Z for a continuous law Z, but is {formula}. Put "
            "the formula inside the law, as in Poisson('Y', rho * I), or transform the data."
        )
    shift = substituted(formula, {mark: sp.S.Zero})
    if mark.law != "Normal":
        return mark, shift, factor
    mean, deviation = mark.parameters
    return (Mark(*mark.args[:2], shift + factor * mean, abs(factor) * deviation),)
