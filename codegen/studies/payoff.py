"""A payoff of the state at T, as a checked NumPy function."""

from collections.abc import Callable
from typing import Any

import numpy as np
import sympy as sp

from ..estimators.sampling.numpy_payoff import OnComplexStates
from ..model.errors import ModelError
from ..model.expressions import listing, read_expression
from ..model.sde import SDE, layout_of, reader_for
from ..runtime.data.arguments import by_name
from ..symbolic.trees import natural_key
from .coupling import Study

Payoff = Callable[[np.ndarray], np.ndarray]


def read_payoff(payoff: Any, sde: SDE, study: Study) -> Payoff:
    """The payoff as a function from (paths, n) to (paths,). It may give NaN: see `finite`."""
    is_function = callable(payoff) and not isinstance(payoff, sp.Basic)
    on_states = OnComplexStates(payoff, layout_of(sde), [x.name for x in sde.state])
    function = on_states if is_function else _lambdified(payoff, sde, study)

    def evaluate(x: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):  # NumPy evaluates both branches of a Piecewise
            values = np.ma.asarray(function(x))
        if values.shape != (len(x),) or values.dtype.kind not in "fiub":
            raise ValueError(
                f"payoff must give one real number for each path, in shape ({len(x)},), but gave "
                f"{values.dtype} in shape {values.shape}. Variable i of its argument is x[:, i]"
            )
        return np.asarray(np.ma.filled(values.astype(float), np.nan))

    return evaluate


def finite(payoff: Payoff, x: np.ndarray, sde: SDE) -> np.ndarray:
    values = payoff(x)
    if not np.isfinite(values).all():
        k = np.argmin(np.isfinite(values))
        point = ", ".join(f"{y} = {value:.6g}" for y, value in zip(sde.state, x[k], strict=True))
        raise ValueError(f"payoff is {values[k]} at {point}. It must be finite on every path")
    return values


def _lambdified(payoff: Any, sde: SDE, study: Study) -> Payoff:
    expression, imaginary = reader_for(sde)(payoff, "payoff")
    expression = read_expression(expression + sp.I * imaginary, "payoff")
    params = {} if study.params is None else study.params
    names = {*study.module._MODEL.defaults, *study.module._MODEL.tables}
    given = by_name("parameter", layout_of(sde).spelled_out(params, names), names)
    known = {p: given.get(p.name, sde.params.get(p)) for p in sde.parameters}
    known |= {sde.time: study.T} if sde.time else {}
    if unknown := sorted(expression.free_symbols - {*sde.state, *known}, key=natural_key):
        raise ModelError(
            f"payoff holds {listing(unknown)}, which the model does not. Substitute a number, or "
            f"use the model's own symbols, with their assumptions: {listing([*sde.state, *known])}."
        )
    refusal = (
        f"NumPy cannot evaluate the payoff {expression} from the state at T. Pass a function of "
        "the (paths, n) array instead."
    )
    try:
        function = sp.lambdify([*sde.state, *known], expression, ["scipy", "numpy"], dummify=True)
    except NotImplementedError as error:
        raise ModelError(refusal) from error

    def evaluate(x: np.ndarray) -> np.ndarray:
        try:
            return np.broadcast_to(function(*x.T, *map(np.float64, known.values())), len(x))
        except (NameError, TypeError) as error:
            raise ModelError(refusal) from error

    return evaluate
