"""The estimate that users get."""

import json
import math
import re
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass, field, replace
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from . import display
from .exercise_figure import exercise_figure
from .problem.wrt import names_of, title_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

JSON_FORMAT = 1  # keys may be added within a format, and none is changed or removed

# A number for one payoff, and an array for several.
Value: TypeAlias = float | complex | np.ndarray
Size: TypeAlias = float | np.ndarray

# Fields that a stored estimate may predate, and that its JSON leaves out while they are empty.
_OPTIONAL: dict[str, Any] = {
    "checks": {},
    "devices": (),
    "scheme": "",
    "rtol": None,
    "names": (),
    "arrays": {},
    "capped": None,
    "bounds": None,
    "dates": None,
    "exercised": None,
    "region": {},
}


class _ComparedByValue:
    """Equality by value, since a dataclass's own raises on arrays."""

    def __eq__(self, other: object) -> bool:
        if type(other) is not type(self):
            return NotImplemented
        return bool(_plain(vars(self)) == _plain(vars(other)))


@dataclass(frozen=True, eq=False)
class Level(_ComparedByValue):
    """One term of the estimate. `variance` is of one sample, and `cost` is in path-steps."""

    level: int
    steps: int
    samples: int
    mean: Value
    variance: Size
    kurtosis: Size
    cost: int


@dataclass(frozen=True, eq=False)
class Sensitivity(_ComparedByValue):
    """A derivative. `method` is "pathwise" or "differences", and `tol` is what `wrt` gave it."""

    value: Value
    stderr: Size
    bias: Size
    method: str
    tol: float | None = None

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"tol": None} | state)


def _is_named(wanted: Any, key: Any) -> bool:
    return names_of(wanted) == names_of(key) or title_of(wanted) == key


def _stacked(entries: Mapping[tuple[int, ...], Sensitivity]) -> Sensitivity:
    """The derivatives in an array's entries, payoff first. An entry that is not read has 0."""
    shape, first = np.max(list(entries), axis=0) + 1, next(iter(entries.values()))

    def array(name: str) -> np.ndarray:
        like = np.asarray(getattr(first, name))
        found = np.zeros((*like.shape, *shape), like.dtype)
        for index, entry in entries.items():
            found.T[index[::-1]] = getattr(entry, name)
        return found

    method = min(entry.method for entry in entries.values())  # "differences", if any took them
    tol = first.tol if all(entry.tol == first.tol for entry in entries.values()) else None
    return Sensitivity(array("value"), array("stderr"), array("bias"), method, tol)


class Gradient(dict[Any, Sensitivity]):
    """Derivatives by symbol or table, and by pairs in either order. Their names work too."""

    def __missing__(self, key: Any) -> Sensitivity:
        for wanted, found in self.items():
            if _is_named(wanted, key):
                return found
        if entries := self._entries_of(key):
            return _stacked(entries)
        raise KeyError(f"{key} was not in wrt, which held {list(self)}")

    def __contains__(self, key: Any) -> bool:
        return any(_is_named(wanted, key) for wanted in self) or bool(self._entries_of(key))

    def _entries_of(self, array: Any) -> dict[tuple[int, ...], Sensitivity]:
        pattern = re.escape(title_of(array)) + r"\[(\d+(?:, \d+)*)\]"
        matches = ((re.fullmatch(pattern, title_of(x)), found) for x, found in self.items())
        return {tuple(map(int, match[1].split(","))): found for match, found in matches if match}

    def get(self, key: Any, default: Any = None) -> Any:
        return self[key] if key in self else default  # noqa: SIM401


@dataclass(frozen=True, repr=False, eq=False)
class Estimate(_ComparedByValue):
    """The result of `expectation`. For several payoffs the numbers are arrays.

    It formats as its value does, and `found["call"]` is the estimate of one named payoff.

    >>> import nvsde
    >>> (S,) = nvsde.models.black_scholes.state
    >>> found = nvsde.expectation(nvsde.models.black_scholes, S, T=1, tol=1e-3, seed=1)
    >>> f"{found:.1f}", found.converged, found.to_dict()["format"]
    ('105.1', True, 1)
    """

    value: Value
    """The expectation."""
    stderr: Size
    """Its standard error."""
    bias: Size
    """An estimate of the size of the error that the steps leave."""
    converged: bool
    """Whether each tolerance was met and every check was passed. If not, `warnings` says why."""
    method: str
    """The estimator that was used."""
    cost: int
    """In path-steps."""
    levels: tuple[Level, ...]
    """The terms of the estimate, from the coarsest grid to the finest."""
    gradient: Mapping[Any, Sensitivity]
    """The derivatives in `wrt`, by symbol or by name."""
    tol: Size
    """The absolute tolerance. With `rtol`, it is what that comes to for each payoff."""
    seed: int
    """It repeats this estimate."""
    extrapolated: bool
    """Whether Richardson extrapolation was used."""
    warnings: tuple[str, ...]
    """What was also raised as warnings."""
    checks: Mapping[str, bool] = field(default_factory=dict)
    """Each check that was made, and whether it was passed."""
    devices: tuple[str, ...] = ()
    """The same as `variance_reduction`."""
    scheme: str = ""
    """The scheme that stepped the finest grid."""
    rtol: float | None = None
    """The relative tolerance, if one was given."""
    names: tuple[str, ...] = ()
    """Of the payoffs, if they were named."""
    arrays: Mapping[str, np.ndarray] = field(default_factory=dict)
    """The payoffs' parameters that were given as arrays, such as strikes, and any free index."""
    capped: Size | None = None
    """The share of paths on which a payoff's exit time was cut off at T, or None without any.

    It is the largest share for a payoff with several exit times, and NaN for one with none.
    """
    bounds: tuple[Size, Size] | None = None
    """With `exercise`: the value of the fitted policy, and the dual bound, which none can beat.

    Each is widened by two standard errors, and by the errors of the steps and of the dates.
    """
    dates: np.ndarray | None = None
    """Those of exercise. For a right at any time, they are the ones that stood for all."""
    exercised: np.ndarray | None = None
    """The chance of stopping on each of `dates`, along the last axis.

    It is NaN for a payoff that holds no right, or several.
    """
    region: Mapping[str, np.ndarray] = field(default_factory=dict)
    """The points that `plot` draws: their "date", their variables, and whether each "stops"."""

    @property
    def variance_reduction(self) -> tuple[str, ...]:
        """The names of the techniques that were used to need fewer paths."""
        return self.devices

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(_OPTIONAL | state)

    def __getitem__(self, name: str) -> "Estimate":
        """The estimate of one named payoff. The run's cost and checks are those of them all."""
        if name not in self:
            known = f"The names are {list(self.names)}" if self.names else "Pass a dict of payoffs"
            raise KeyError(f"No payoff is named {name!r}. {known}.")
        own = with_numbers(self, lambda _, x: x[self.names.index(name)].copy())
        return replace(own, names=(), arrays={k: x.copy() for k, x in self.arrays.items()})

    def __contains__(self, name: object) -> bool:
        return name in self.names

    __iter__ = None  # or Python would try the names 0, 1, 2, ...

    def __format__(self, spec: str) -> str:
        if not spec:
            return str(self)
        if not isinstance(self.value, np.ndarray):
            return format(self.value, spec)
        each = np.vectorize(lambda x: format(x, spec))(self.value)
        return str(each.tolist()).replace("'", "")

    def __float__(self) -> float:
        if isinstance(self.value, np.ndarray):
            raise TypeError("This is the estimate of a list of payoffs. Use its .value, an array.")
        if isinstance(self.value, complex):
            raise TypeError("This is the estimate of a complex payoff. Use its .value.")
        return float(self.value)

    def __complex__(self) -> complex:
        return self.value if isinstance(self.value, complex) else complex(float(self))

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT converged"
        return f"<Estimate {display.with_error(self.value, self.stderr)} by {self.method}{state}>"

    def __str__(self) -> str:
        return display.as_text(self)

    def _repr_html_(self) -> str:
        return display.as_html(self)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def to_dict(self) -> dict[str, Any]:
        """Plain data, in a format whose keys are only ever added to."""
        gradient = {
            title_of(wanted): {key: x for key, x in vars(found).items() if x is not None}
            for wanted, found in self.gradient.items()
        }
        levels = list(map(asdict, self.levels))
        fields = {"format": JSON_FORMAT, **vars(self), "levels": levels, "gradient": gradient}
        for optional in _OPTIONAL:
            if (value := fields[optional]) is None or optional == "region" or _is_blank(value):
                del fields[optional]
        return {key: _plain(value) for key, value in fields.items()}

    def to_json(self) -> str:
        """`to_dict` as text."""
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)

    def to_frame(self) -> "pd.DataFrame":
        """A row for each payoff and value of an array, with its errors and derivatives.

        Derivatives in a table's values are left to `gradient`.
        """
        return display.as_frame(self)

    def plot(self) -> "Figure":
        """A Matplotlib figure of each level's mean, variance and cost.

        With `exercise` it shows the chance of stopping by date, and the exercise region.
        """
        return display.as_figure(self) if self.exercised is None else exercise_figure(self)


def with_numbers(found: Estimate, change: Callable[[str, np.ndarray], Any]) -> Estimate:
    """The estimate with `change(field, array)` for each array whose first axis is the payoffs'."""

    def changed(item: Any, *names: str) -> Any:
        return replace(item, **{name: entries(name, getattr(item, name)) for name in names})

    def entries(name: str, numbers: Any) -> Any:
        return new if (new := change(name, numbers)).ndim else new.item()

    errors, optional = ("value", "stderr", "bias"), ("tol", "capped", "exercised")
    return replace(
        changed(found, *errors, *(x for x in optional if np.ndim(getattr(found, x)))),
        bounds=found.bounds and tuple(entries("bounds", x) for x in found.bounds),
        region={name: change("region", x) for name, x in found.region.items()},
        levels=tuple(changed(level, "mean", "variance", "kurtosis") for level in found.levels),
        gradient=Gradient(
            {x: changed(derivative, *errors) for x, derivative in found.gradient.items()}
        ),
    )


def _is_blank(value: Any) -> bool:
    return isinstance(value, str | tuple | Mapping) and not value


def _plain(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple | np.ndarray):
        return list(map(_plain, value))
    if isinstance(value, complex):
        return {"real": _plain(value.real), "imag": _plain(value.imag)}
    if isinstance(value, float):
        return float(value) if math.isfinite(value) else None
    return value
