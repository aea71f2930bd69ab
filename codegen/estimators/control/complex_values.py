"""Complex payoffs: each is sampled as its two parts, and put together afterwards."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...runtime.data.layout import Layout
from ..result import Estimate, with_numbers

_JOINED: dict[str, Callable[[Any, Any], Any]] = {
    **dict.fromkeys(("value", "mean"), lambda real, imaginary: real + 1j * imaginary),
    **dict.fromkeys(("stderr", "bias"), np.hypot),
    "variance": np.add,
    "kurtosis": np.maximum,
}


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

    def together(name: str, parts: np.ndarray) -> Any:
        count = len(parts) - len(complex_ones)
        imaginary = np.zeros_like(parts[:count])
        imaginary[list(complex_ones)] = parts[count:]
        whole = _JOINED[name](parts[:count], imaginary)
        return whole[0] if single else whole

    return with_numbers(found, together)
