"""Complex payoffs: each is sampled as its two parts, and put together afterwards."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..runtime.layout import Layout
from .result import Estimate, Gradient


@dataclass(frozen=True)
class OnComplexStates:
    """A NumPy payoff, which sees the state as `simulate` gives it."""

    function: Callable[[np.ndarray], np.ndarray]
    layout: Layout
    state: Sequence[str]

    def __call__(self, reals: np.ndarray) -> np.ndarray:
        return self.function(self.layout.joined(reals, self.state))


def rejoined(found: Estimate, complex_ones: Sequence[int], single: bool) -> Estimate:
    """The imaginary parts of these payoffs come after all the real parts."""

    def together(combine: Callable[[Any, Any], Any], parts: np.ndarray) -> Any:
        count = len(parts) - len(complex_ones)
        imaginary = np.zeros_like(parts[:count])
        imaginary[list(complex_ones)] = parts[count:]
        whole = combine(parts[:count], imaginary)
        return whole if not single else whole[0].item() if whole.ndim == 1 else whole[0]

    def number(real: Any, imaginary: Any) -> Any:
        return real + 1j * imaginary

    def joined(item: Any, **rules: Callable[[Any, Any], Any]) -> Any:
        return replace(item, **{k: together(rule, getattr(item, k)) for k, rule in rules.items()})

    errors: dict[str, Any] = {"value": number, "stderr": np.hypot, "bias": np.hypot}
    levels = (
        joined(each, mean=number, variance=np.add, kurtosis=np.maximum) for each in found.levels
    )
    slopes = Gradient({x: joined(slope, **errors) for x, slope in found.gradient.items()})
    return replace(joined(found, **errors), levels=tuple(levels), gradient=slopes)
