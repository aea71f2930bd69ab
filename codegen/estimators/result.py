"""The estimate that users get."""

import json
import math
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import numpy as np

from ..model.tables import Table
from .figures import pyplot
from .wrt import names_of, title_of

JSON_FORMAT = 1


class _ComparedByValue:
    """A dataclass's own equality raises on arrays."""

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
    mean: Any
    variance: Any
    kurtosis: Any
    cost: int


@dataclass(frozen=True, eq=False)
class Sensitivity(_ComparedByValue):
    """A derivative. `method` is "pathwise" or "differences"."""

    value: Any
    stderr: Any
    bias: Any
    method: str


def _is_named(wanted: Any, key: Any) -> bool:
    return names_of(wanted) == names_of(key) or title_of(wanted) == key


def _stacked(entries: Mapping[tuple[int, ...], Sensitivity]) -> Sensitivity:
    """With the payoff first. An entry that the model does not read has the derivative 0."""
    shape, first = np.max(list(entries), axis=0) + 1, next(iter(entries.values()))

    def array(name: str) -> np.ndarray:
        like = np.asarray(getattr(first, name))
        found = np.zeros((*like.shape, *shape), like.dtype)
        for index, entry in entries.items():
            found.T[index[::-1]] = getattr(entry, name)
        return found

    method = min(entry.method for entry in entries.values())  # "differences", if any took them
    return Sensitivity(array("value"), array("stderr"), array("bias"), method)


class Gradient(dict[Any, Sensitivity]):
    """Keyed by symbols and tables, and by pairs in either order. Their names work too."""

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
    """The result of `expectation`. For a list of payoffs the numbers are arrays.

    >>> import nvsde
    >>> (S,) = nvsde.models.black_scholes.state
    >>> found = nvsde.expectation(nvsde.models.black_scholes, S, T=1, tol=1e-3, seed=1)
    >>> f"{found.value:.1f}", found.converged, found.to_dict()["format"]
    ('105.1', True, 1)
    """

    value: Any
    stderr: Any
    bias: Any
    converged: bool
    method: str
    cost: int
    levels: tuple[Level, ...]
    gradient: Mapping[Any, Sensitivity]
    tol: float
    seed: int
    extrapolated: bool
    warnings: tuple[str, ...]
    checks: Mapping[str, bool] = field(default_factory=dict)  # whether each one made was passed
    devices: tuple[str, ...] = ()  # what was used to get there sooner
    scheme: str = ""  # that stepped the finest grid

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A stored estimate may predate `checks`, `devices` and `scheme`."""
        vars(self).update({"checks": {}, "devices": (), "scheme": "", **state})

    def __float__(self) -> float:
        if np.ndim(self.value):
            raise TypeError("This is the estimate of a list of payoffs. Use its .value, an array.")
        return float(self.value)

    def __complex__(self) -> complex:
        return self.value if isinstance(self.value, complex) else complex(float(self))

    def __repr__(self) -> str:
        state = "" if self.converged else ", NOT converged"
        return f"<Estimate {_with_error(self.value, self.stderr)} by {self.method}{state}>"

    def __str__(self) -> str:
        steps = " + ".join(f"{level.samples:,} x {level.steps}" for level in self.levels)
        rows = [
            ("value", _with_error(self.value, self.stderr)),
            ("bias", ", ".join(f"{b:.2g}" for b in np.atleast_1d(self.bias))),
            ("tolerance", f"{self.tol:g}, {'met' if self.converged else 'NOT met'}"),
            *([("checks", _listed(self.checks))] if self.checks else []),
            ("method", self.method + " with Richardson extrapolation" * self.extrapolated),
            *([("scheme", self.scheme)] if self.scheme not in ("", "nv") else []),
            *([("devices", ", ".join(self.devices))] if self.devices else []),
            ("paths x steps", steps),
            ("cost", f"{self.cost:.3g} path-steps"),
            ("seed", str(self.seed)),
            *(_slope_row(wanted, found) for wanted, found in self.gradient.items()),
            *(("warning", text) for text in self.warnings),
        ]
        width = max(len(label) for label, _ in rows)
        return "\n".join(f"{label:{width}}  {text}" for label, text in rows)

    def _repr_pretty_(self, printer: Any, cycle: bool) -> None:
        printer.text(str(self))

    def to_dict(self) -> dict[str, Any]:
        """Plain data, in the format described in docs/estimators.md."""
        gradient = {title_of(wanted): asdict(found) for wanted, found in self.gradient.items()}
        levels = list(map(asdict, self.levels))
        fields = {"format": JSON_FORMAT, **vars(self), "levels": levels, "gradient": gradient}
        for optional in ("checks", "devices", "scheme"):
            if not fields[optional]:
                del fields[optional]
        return {key: _plain(value) for key, value in fields.items()}

    def to_json(self) -> str:
        return json.dumps(self.to_dict(), indent=2, allow_nan=False)

    def plot(self) -> Any:
        """A Matplotlib figure of each level's mean, variance and cost."""
        figure, axes = pyplot().subplots(1, 3, figsize=(10, 3), layout="constrained")
        steps = [level.steps for level in self.levels]
        for ax, name in zip(axes, ("mean", "variance", "cost"), strict=True):
            sizes = np.abs([getattr(level, name) for level in self.levels]).astype(float)
            ax.plot(steps, sizes, "o-")
            ax.set_xscale("log", base=2)
            ax.set_yscale("log" if sizes.any() else "linear")
            ax.set(xlabel="steps", title={"mean": "|mean|", "cost": "path-steps"}.get(name, name))
        figure.suptitle(f"Levels of {self.method}")
        return figure


def _slope_row(wanted: Any, found: Sensitivity) -> tuple[str, str]:
    if isinstance(wanted, Table):
        sizes = " x ".join(map(str, np.shape(found.value)))
        text = f"{sizes} values, with errors up to {np.max(found.stderr):.2g}"
    else:
        text = _with_error(found.value, found.stderr)
    order = "d2" if isinstance(wanted, tuple) else "d"
    return f"{order}/d {title_of(wanted)}", f"{text} ({found.method})"


def _listed(checks: Mapping[str, bool]) -> str:
    return ", ".join(name if passed else f"{name} FAILED" for name, passed in checks.items())


def _with_error(value: Any, stderr: Any) -> str:
    """To the second digit of the error."""
    parts = []
    for x, error in zip(np.atleast_1d(value), np.atleast_1d(stderr), strict=True):
        digits = (
            2 + math.floor(math.log10(abs(x))) - math.floor(math.log10(error))
            if x and 0 < error < math.inf
            else 12
        )
        parts.append(f"{x:.{min(max(digits, 2), 16)}g} +- {error:.2g}")
    return ", ".join(parts)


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
