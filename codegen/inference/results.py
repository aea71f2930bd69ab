"""The results of `filter` and `fit`. Pickles name these classes, which fixes their path."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from dataclasses import dataclass, field
from statistics import NormalDist
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import sympy as sp

from . import display, figures
from .rows import DataRows
from .times import plain_labels

if TYPE_CHECKING:
    import xarray as xr
    from matplotlib.figure import Figure

STATISTICS = ("mean", "sd", "5%", "50%", "95%")
_AXES = ("time", "statistic")


class Summary(NamedTuple):
    """The laws that a filter found, row by row. A last axis of 5 runs over `STATISTICS`."""

    states: np.ndarray
    """Over (row, variable, 5)."""
    predicted: np.ndarray
    """Over (row, column, 5): the law of each reading, given the rows before it."""
    residuals: np.ndarray
    """Over (row, column): the readings' normal scores, or NaN if missing or conditioned on."""


class SeriesByName(pd.Series):
    """A Series by name, in which a symbol stands for its name."""

    def __getitem__(self, key: Any) -> Any:
        return super().__getitem__(list(map(_name, key)) if isinstance(key, list) else _name(key))

    def __contains__(self, key: Any) -> bool:
        return super().__contains__(_name(key))


class _Once:
    """A function's result, computed at the first call. What the function held is then freed."""

    def __init__(self, source: Callable[[], Summary] | Summary) -> None:
        self._source = source

    def __call__(self) -> Summary:
        if callable(self._source):
            self._source = self._source()
        return self._source


class _ComparedByFields:
    """Equality by value. The costly summary is compared last, and only if all else is equal."""

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        return self is other or all(
            _same(x, getattr(other, name)) for name, x in vars(self).items()
        )


@dataclass(frozen=True, repr=False, eq=False)
class Filtered(_ComparedByFields):
    """The result of `filter`: the log-likelihood of the data, and the states that they imply.

    `states`, `predicted` and `residuals` are computed when one of them is first needed.
    """

    loglik: float
    """The log-likelihood."""
    stderr: float
    """Its standard error."""
    bias: float
    """An estimate of the size of its systematic error."""
    converged: bool
    """Whether the tolerance was met and every check was passed. If not, `warnings` says why."""
    method: str
    """The filter that was used: "kalman", "density" or "particles"."""
    tol: float | None
    """The tolerance of the log-likelihood, if it had one."""
    seed: int | None
    """It repeats this result. An exact one has None."""
    particles: int
    """How many were used, or 0."""
    steps: int
    """The most steps between two readings, or 0."""
    scheme: str
    """The scheme that took them, or ""."""
    least_ess: float
    """The least effective sample size of any row, or inf for an exact result."""
    contributions: np.ndarray
    """Each row's term of `loglik`."""
    smoothed: bool
    """Whether `states` are given all the data, rather than the rows up to each time."""
    warnings: tuple[str, ...]
    """What was also raised as warnings."""
    rows: DataRows
    """The data, as they were read."""
    variables: tuple[str, ...]
    """The names of the state variables."""
    read: Mapping[Hashable, str]
    """The name of the variable that a column reads directly, for each column that does."""
    summarise: Callable[[], Summary] = field(repr=False)
    """It gives the arrays behind `states`, `predicted` and `residuals`, and runs only once."""

    def __post_init__(self) -> None:
        vars(self).update(summarise=_Once(self.summarise), read=dict(self.read))

    @property
    def states(self) -> "xr.Dataset":
        """Each variable's mean, sd and quantiles, over ("time", "statistic")."""
        return _dataset(self.summarise().states, self.variables, self.rows.index)

    @property
    def predicted(self) -> "xr.Dataset":
        """The same statistics of each column's reading, given the rows before it."""
        return _dataset(self.summarise().predicted, self.rows.columns, self.rows.index)

    @property
    def residuals(self) -> pd.DataFrame:
        """The readings' normal scores under `predicted`, or NaN if missing or conditioned on.

        If the model is right, each column's are independent and standard normal.
        """
        scores = self.summarise().residuals
        return pd.DataFrame(scores, self.rows.index.copy(), list(self.rows.columns), copy=True)

    def to_frame(self) -> pd.DataFrame:
        """`states` as a DataFrame, with a column for each (variable, statistic)."""
        names = ["variable", "statistic"]
        columns = pd.MultiIndex.from_product([self.variables, STATISTICS], names=names)
        values = self.summarise().states.reshape(len(self.rows.index), -1)
        return pd.DataFrame(values, self.rows.index.copy(), columns, copy=True)

    def plot(self) -> "Figure":
        """A Matplotlib figure of the states, the predictions and checks of the residuals."""
        return figures.filtered_figure(self)

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"summarise": self.summarise()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, summarise=_Once(state["summarise"]))

    def __float__(self) -> float:
        return float(self.loglik)

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT converged"
        loglik = display.loglik_text(self.loglik, self.stderr)
        return f"<Filtered loglik {loglik} by {self.method}{state}>"

    def __str__(self) -> str:
        return display.as_text(display.filtered_rows(self))

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return display.as_html(display.filtered_rows(self))


@dataclass(frozen=True, repr=False, eq=False)
class Fitted(_ComparedByFields):
    """The result of `fit`: the parameters of greatest likelihood, and their errors."""

    params: pd.Series
    """The estimates, by name or by symbol. Other functions take them as `params=`."""
    stderr: pd.Series
    """Their standard errors."""
    covariance: pd.DataFrame
    """That of the estimates, by name."""
    loglik: float
    """The log-likelihood at the estimates."""
    converged: bool
    """Whether a maximum was found and every check was passed. If not, `warnings` says why."""
    at_boundary: tuple[str, ...]
    """The parameters that lie at an end of their range. Their `stderr` is NaN."""
    confounded: tuple[str, ...]
    """The parameters that the data cannot tell apart. Their `stderr` is inf."""
    evaluations: int
    """How many times the likelihood was computed."""
    warnings: tuple[str, ...]
    """What was also raised as warnings."""
    filtered: Filtered
    """The result of `filter` at the estimates."""

    def __post_init__(self) -> None:
        for name in ("params", "stderr"):
            vars(self)[name] = SeriesByName(getattr(self, name), dtype=float, copy=True)

    @property
    def method(self) -> str:
        """The filter that gave the likelihood."""
        return self.filtered.method

    @property
    def states(self) -> "xr.Dataset":
        """The states at the estimates, as in `Filtered`."""
        return self.filtered.states

    def to_frame(self) -> pd.DataFrame:
        """A row for each parameter: its estimate, its stderr and Wald's 95% interval."""
        reach = NormalDist().inv_cdf(0.975) * self.stderr
        columns = {"estimate": self.params, "stderr": self.stderr}
        columns |= {"2.5%": self.params - reach, "97.5%": self.params + reach}
        return pd.DataFrame(columns).rename_axis("parameter")

    def plot(self) -> "Figure":
        """The figure of `filtered`, under the estimates."""
        return figures.fitted_figure(self)

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT converged"
        return f"<Fitted {', '.join(display.estimates(self))} by {self.method}{state}>"

    def __str__(self) -> str:
        return display.as_text([*display.parameter_rows(self), *display.fitted_rows(self)])

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def _repr_html_(self) -> str:
        return display.as_html(display.fitted_rows(self), self.to_frame())


def _name(key: Any) -> Any:
    return str(key) if isinstance(key, sp.Basic) else key


def _dataset(values: np.ndarray, names: Sequence[Hashable], index: pd.Index) -> "xr.Dataset":
    """The statistics of each name. One that is also an axis's gets a prefix."""
    import xarray as xr  # a likelihood alone does not need it

    titles = (f"variable {name}" if str(name) in _AXES else str(name) for name in names)
    variables = {title: (_AXES, values[:, k].copy()) for k, title in enumerate(titles)}
    # A file can hold neither Python's own objects, such as dates, nor nullable numbers.
    time = index if isinstance(index, pd.PeriodIndex) else plain_labels(index)
    return xr.Dataset(variables, {"time": time.rename("time"), "statistic": list(STATISTICS)})


def _same(a: Any, b: Any) -> bool:
    """Whether two fields have the same value. NaN is the same as NaN."""
    if isinstance(a, _Once):
        return all(map(_same, a(), b()))
    if isinstance(a, pd.Series | pd.DataFrame):
        return bool(a.equals(b))
    if isinstance(a, float | np.ndarray) and b is not None:
        return np.array_equal(a, b, equal_nan=True)
    return bool(a == b)
