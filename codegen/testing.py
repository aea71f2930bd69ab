"""Assertions about a model, for the user's own tests."""

from collections.abc import Mapping
from typing import Any

from .analysis.analyze import analyze
from .analysis.witness import Witness
from .model.sde import SDE

__all__ = ["assert_commutes"]


def assert_commutes(sde: SDE, params: Mapping[Any, Any] | None = None) -> None:
    """Raise `AssertionError` unless the Brownian fields are proved to commute.

    The proof is for all values of the parameters, but for those that `params` fixes.

    >>> from nvsde.models import heston
    >>> assert_commutes(heston, params={"xi": 0})
    >>> assert_commutes(heston)  # doctest: +ELLIPSIS
    Traceback (most recent call last):
    AssertionError: The noise of heston does not commute: the bracket of fields 1 and 2...
    """
    __tracebackhide__ = True  # pytest then points at the caller
    verdict = analyze(sde, params).commutativity
    if verdict.holds:
        return
    state = "is not proved to" if verdict.holds is None else "does not"
    lines = [f"The noise of {sde.name} {state} commute: {verdict.reason}."]
    if isinstance(witness := verdict.witness, Witness):
        values = (value.evalf(6) for value in witness.bracket)
        lines.append(f"  At {_equations(witness.point, ', ')}")
        lines.append(f"  it is ({', '.join(map(str, values))}).")
    lines += [f"  It commutes if {_equations(c, ' and ')}." for c in verdict.conditions]
    raise AssertionError("\n".join(lines))


def _equations(values: Mapping[Any, Any], joint: str) -> str:
    return joint.join(f"{symbol} = {value}" for symbol, value in values.items())
