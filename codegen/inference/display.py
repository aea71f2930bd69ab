"""Filters and fits as text and as HTML. Nothing here needs the states, which are costly."""

import html
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from ..estimators.display import with_error
from ..model.spelling import for_print
from .times import label_text

if TYPE_CHECKING:
    from .results import Filtered, Fitted

Rows: TypeAlias = list[tuple[str, str]]  # each a label and its text

_MOST_NAMED = 10  # variables or columns: about a line


def as_text(rows: Rows) -> str:
    """The rows, with their texts aligned."""
    rows = [(for_print(label), for_print(text)) for label, text in rows]
    width = max(len(label) for label, _ in rows)
    return "\n".join(f"{label:{width}}  {text}" for label, text in rows)


def as_html(rows: Rows, frame: pd.DataFrame | None = None) -> str:
    """The rows, under a table if there is one."""
    lines = "<br>".join(f"<b>{html.escape(label)}</b>: {html.escape(text)}" for label, text in rows)
    if frame is not None:
        lines = f"{frame.to_html(float_format='{:.6g}'.format, max_rows=60)}<small>{lines}</small>"
    # The classes keep MathJax from reading what lies between two dollar signs in a name.
    return f'<div class="tex2jax_ignore mathjax_ignore">{lines}</div>'


def loglik_text(loglik: float, stderr: float) -> str:
    """The log-likelihood, with its error if it has one."""
    if not (stderr and math.isfinite(loglik)):
        return f"{loglik:.4f}"  # only differences matter, so the decimals are fixed
    return with_error(loglik, stderr)


def filtered_rows(run: "Filtered") -> Rows:
    """The log-likelihood, and how it was reached."""
    rows = [("loglik", loglik_text(run.loglik, run.stderr))]
    if run.bias:
        rows.append(("bias", f"{run.bias:.2g}"))
    if run.tol is not None:
        rows.append(("tolerance", f"{run.tol:g}, {'met' if run.converged else 'NOT met'}"))
    elif not run.converged:
        rows.append(("converged", "NO"))
    states = f"{_named(run.variables)} ({'smoothed' if run.smoothed else 'filtered'})"
    return [*rows, *_account(run), ("states", states), *(("warning", x) for x in run.warnings)]


def fitted_rows(best: "Fitted") -> Rows:
    """How the estimates were reached."""
    rows = [
        ("loglik", loglik_text(best.loglik, best.filtered.stderr)),
        (
            "converged",
            f"{'yes' if best.converged else 'NO'}, after {best.evaluations:,} evaluations",
        ),
        ("at a boundary", ", ".join(best.at_boundary)),
        ("confounded", ", ".join(best.confounded)),
        *_account(best.filtered),
        *(("warning", text) for text in best.warnings),
    ]
    return [row for row in rows if row[1]]


def parameter_rows(best: "Fitted") -> Rows:
    """Each parameter's estimate, with its error or the reason that it has none."""
    return [(str(name), _estimate(best, name)) for name in best.params.index]


def estimates(best: "Fitted") -> list[str]:
    """Each parameter's estimate as an equation, such as "r = 0.04 +- 0.01"."""
    return [f"{name} = {text}" for name, text in parameter_rows(best)]


def _estimate(best: "Fitted", name: str) -> str:
    value, error = best.params[name], best.stderr[name]
    if math.isfinite(value) and 0 < error < math.inf:
        return with_error(value, error)
    if name in best.at_boundary:
        return f"{value:.6g} (at a boundary)"
    return f"{value:.6g} (confounded)" if name in best.confounded else f"{value:.6g} +- {error:g}"


def _account(run: "Filtered") -> Rows:
    """The method, its work and the data."""
    rows = [("method", run.method)]
    if run.particles:
        ess = f", with an effective size of at least {run.least_ess:,.0f}"
        rows.append(("particles", f"{run.particles:,}{ess * math.isfinite(run.least_ess)}"))
    if run.steps:
        scheme = f", by {run.scheme}" * bool(run.scheme)
        rows.append(("steps", f"up to {run.steps:,} between readings{scheme}"))
    if run.seed is not None:
        rows.append(("seed", str(run.seed)))
    index, missing = run.rows.index, int(np.isnan(run.rows.values).sum())
    data = f"{_counted(len(index), 'row')} of {_named(run.rows.columns)}"
    data += f", from {label_text(index[0])} to {label_text(index[-1])}"
    return [
        *rows,
        ("data", data + f", with {_counted(missing, 'reading')} missing" * (missing > 0)),
    ]


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def _named(names: Sequence[object]) -> str:
    more = len(names) - _MOST_NAMED
    return ", ".join(map(str, names[:_MOST_NAMED])) + f" and {more:,} more" * (more > 0)
