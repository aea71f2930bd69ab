"""An estimate as text, as HTML, as a DataFrame and as a figure."""

import html
import math
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ..model.spelling import for_print
from ..output.figures import subplots
from .problem.wrt import title_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from .result import Estimate


def with_error(value: Any, stderr: Any) -> str:
    """Values with their errors, as text, to the second digit of each error."""
    parts = []
    for x, error in zip(np.ravel(value), np.ravel(stderr), strict=True):
        digits = (
            2 + math.floor(math.log10(abs(x))) - math.floor(math.log10(error))
            if x and 0 < error < math.inf
            else 12
        )
        parts.append(f"{x:.{min(max(digits, 2), 16)}g} +- {error:.2g}")
    return ", ".join(parts)


def as_text(found: "Estimate") -> str:
    derivatives = ((_title(x), _derivative(found, x)) for x in found.gradient)
    rows = [
        *_value_rows(found),
        ("bias", _numbers(found.bias, ".2g")),
        *_cap_rows(found),
        *_exercise_rows(found),
        *_account(found),
        *derivatives,
        *(("warning", text) for text in found.warnings),
    ]
    rows = [(for_print(label), for_print(text)) for label, text in rows]
    width = max(len(label) for label, _ in rows)
    return "\n".join(f"{label:{width}}  {text}" for label, text in rows)


def as_html(found: "Estimate") -> str:
    """The numbers as a table, and under it how they were reached."""
    rows = [*_account(found), *(("warning", text) for text in found.warnings)]
    rows += [(_title(x), _derivative(found, x)) for x in found.gradient if _is_bulk(found, x)]
    lines = "<br>".join(f"<b>{html.escape(label)}</b>: {html.escape(text)}" for label, text in rows)
    table = as_frame(found).to_html(
        float_format="{:.6g}".format, index=bool(found.names or np.ndim(found.value)), max_rows=60
    )
    # The classes keep MathJax from reading what lies between two dollar signs in a name.
    return f'<div class="tex2jax_ignore mathjax_ignore">{table}<p><small>{lines}</small></p></div>'


def as_frame(found: "Estimate") -> "pd.DataFrame":
    import pandas as pd  # it takes longer to load than a short estimate does to run

    columns: dict[str, Any] = {"value": found.value, "stderr": found.stderr, "bias": found.bias}
    columns |= {} if found.capped is None else {"capped": found.capped}
    columns |= dict(zip(("lower", "upper"), found.bounds or (), strict=False))
    for wanted, derivative in found.gradient.items():
        if not _is_bulk(found, wanted):
            title = _title(wanted)
            columns |= {title: derivative.value, f"{title} stderr": derivative.stderr}
            columns[f"{title} bias"] = derivative.bias
    axes = [pd.Index(values, name=name) for name, values in _labels(found)]
    index = pd.MultiIndex.from_arrays(axes) if len(axes) > 1 else axes[0]
    frame = pd.DataFrame({name: np.ravel(values) for name, values in columns.items()}, index)
    return frame.assign(converged=found.converged)


def as_figure(found: "Estimate") -> "Figure":
    figure, axes = subplots(1, 3, figsize=(10, 3))
    steps = [level.steps for level in found.levels]
    for ax, name in zip(axes, ("mean", "variance", "cost"), strict=True):
        sizes = np.abs([np.ravel(getattr(level, name)) for level in found.levels]).astype(float)
        ax.plot(steps, sizes, "o-")
        ax.set_xscale("log", base=2)
        ax.set_yscale("log" if sizes.any() else "linear")
        ax.set(xlabel="steps", title={"mean": "|mean|", "cost": "path-steps"}.get(name, name))
    figure.suptitle(f"Levels of {found.method}")
    return figure


def _labels(found: "Estimate") -> list[tuple[str, np.ndarray]]:
    """What tells the values apart: their payoff, and the value of each array."""
    shape = np.shape(found.value) or (1,)
    labels = [(name, np.broadcast_to(x, shape).ravel()) for name, x in found.arrays.items()]
    if np.broadcast_shapes(*(x.shape for x in found.arrays.values())) == shape and not found.names:
        return labels
    return [("payoff", np.repeat(found.names or range(shape[0]), math.prod(shape[1:]))), *labels]


def titles_of(found: "Estimate") -> list[str]:
    """What each value is called, in the order of the flattened array."""
    titles = (
        [str(x) if k == 0 and name == "payoff" else f"{name} = {x:.12g}" for x in values]
        for k, (name, values) in enumerate(_labels(found))
    )
    return [", ".join(title) for title in zip(*titles, strict=True)]


def _value_rows(found: "Estimate") -> list[tuple[str, str]]:
    if not (found.names or found.arrays):
        return [("value", with_error(found.value, found.stderr))]
    rows = zip(titles_of(found), np.ravel(found.value), np.ravel(found.stderr), strict=True)
    return [(title, with_error(value, error)) for title, value, error in rows]


def _cap_rows(found: "Estimate") -> list[tuple[str, str]]:
    if found.capped is None:
        return []
    shares = ("-" if math.isnan(x) else f"{100 * x:.3g}%" for x in np.ravel(found.capped))
    return [("capped", f"{', '.join(shares)} of the paths reached the cap T before they exited")]


def _exercise_rows(found: "Estimate") -> list[tuple[str, str]]:
    if found.bounds is None:
        return []
    pairs = zip(*map(np.ravel, found.bounds), strict=True)
    rows = [("bounds", ", ".join(f"[{lower:.8g}, {upper:.8g}]" for lower, upper in pairs))]
    if found.exercised is not None:
        early = (1 - x for x in np.ravel(found.exercised[..., -1]))
        shares = ("-" if math.isnan(x) else f"{100 * x:.3g}%" for x in early)
        rows.append(("exercised", f"{', '.join(shares)} of the paths stop before the last date"))
    return rows


def _account(found: "Estimate") -> list[tuple[str, str]]:
    """The rows that all the payoffs share."""
    tolerance = _numbers(found.tol, ".3g" if found.rtol else "g")
    tolerance += f" (rtol {found.rtol:g})" if found.rtol else ""
    steps = " + ".join(f"{level.samples:,} x {level.steps}" for level in found.levels)
    return [
        ("tolerance", f"{tolerance}, {'met' if found.converged else 'NOT met'}"),
        *([("checks", listed_checks(found.checks))] if found.checks else []),
        ("method", found.method + " with Richardson extrapolation" * found.extrapolated),
        *([("scheme", found.scheme)] if found.scheme not in ("", "nv") else []),
        *([("variance reduction", ", ".join(found.devices))] if found.devices else []),
        ("paths x steps", steps),
        ("cost", f"{found.cost:.3g} path-steps"),
        ("seed", str(found.seed)),
    ]


def _numbers(values: Any, spec: str) -> str:
    return ", ".join(format(x, spec) for x in np.ravel(values))


def _is_bulk(found: "Estimate", wanted: Any) -> bool:
    """Whether a derivative is in a whole table or array, and so has many numbers for each value."""
    return np.shape(found.gradient[wanted].value) != np.shape(found.value)


def _title(wanted: Any) -> str:
    return f"{'d2' if isinstance(wanted, tuple) else 'd'}/d {title_of(wanted)}"


def _derivative(found: "Estimate", wanted: Any) -> str:
    derivative = found.gradient[wanted]
    if _is_bulk(found, wanted):
        sizes = " x ".join(map(str, np.shape(derivative.value)))
        text = f"{sizes} values, with errors up to {np.max(derivative.stderr):.2g}"
        text += f" and biases up to {np.max(derivative.bias):.2g}"
    else:
        text = with_error(derivative.value, derivative.stderr)
        text += f"; bias {_numbers(derivative.bias, '.2g')}"
    if derivative.tol:
        text += f"; tolerance {derivative.tol:g}"
    return f"{text} ({derivative.method})"


def listed_checks(checks: Mapping[str, bool]) -> str:
    return ", ".join(name if passed else f"{name} FAILED" for name, passed in checks.items())
