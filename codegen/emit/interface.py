"""What a generated module offers. Editors read it here, and the template copies its functions."""

import inspect
import textwrap
from collections.abc import Sequence
from typing import Any, Protocol

import numpy as np


class CompiledModule(Protocol):
    """The type of what `compile` returns. A file from `generate` has the same members."""

    STATE: tuple[str, ...]
    """The names of the state, in the order of the last axis of the results."""
    PARAMETERS: tuple[str, ...]
    """The names of the parameters, arrays and tables."""
    SCHEME: str
    """The scheme's name."""
    STRONG_ORDER: float
    """With the flows used; infinite if the step is exact."""
    WEAK_ORDER: float
    """Likewise."""
    DomainError: type[ArithmeticError]
    """A path left its domain, stopped being finite or was stepped unstably, or an event failed."""

    @staticmethod
    def simulate(
        T: float,
        steps: int,
        paths: int,
        *,
        x0: Any = None,
        params: Any = None,
        seed: int | None = None,
        save_at: Sequence[float] | np.ndarray | None = None,
        t0: float = 0.0,
        threads: int | None = None,
        increments: str = "normal",
        eta: str = "random",
        rtol: float | None = None,
        atol: Any = None,
        first_step: int = 0,
    ) -> np.ndarray:
        """The state at T, of shape (paths, n), or at each time: (paths, len(save_at), n).

        Args:
            T: the last time. If it is before t0, time runs backwards.
            steps: how many equal steps. Saving times and breakpoints are inserted among them.
            paths: how many paths.
            x0: the start, by name or by position, for all paths or for each.
            params: parameters by name, in place of the defaults, for all paths or for each.
            seed: from 0 to 2**64 - 1. With one seed, path k is the same in every call.
            save_at: the times at which to keep the state.
            t0: the first time.
            threads: by default, one for each core. It changes no result.
            increments: "normal", the faster and coarser "normal32", or "three_point".
            eta: whether the order of the flows is "random" or should "alternate".
            rtol: with this or atol, each path halves its steps as it needs.
            atol: one number, or one for each variable.
            first_step: where to start in the seed's noise. To continue a run, give the number of
                steps that it has taken, with its last time as t0 and its last state as x0.
        """

    @staticmethod
    def integrate(
        T: float,
        dW: np.ndarray,
        eta: np.ndarray | None = None,
        *,
        x0: Any = None,
        params: Any = None,
        save_at: Sequence[float] | np.ndarray | None = None,
        t0: float = 0.0,
        threads: int | None = None,
    ) -> np.ndarray:
        """As simulate, on given independent increments dW of shape (paths, steps, d).

        eta is shaped as noise returns it, and may be left out if the step does not use it.
        """

    @staticmethod
    def noise(
        T: float,
        steps: int,
        paths: int,
        *,
        seed: int | None = None,
        t0: float = 0.0,
        increments: str = "normal",
        eta: str = "random",
        first_step: int = 0,
    ) -> tuple[np.ndarray, np.ndarray]:
        """The (dW, eta) that simulate uses with this seed, if no time is inserted in its grid."""

    @staticmethod
    def pack(params: Any = None) -> np.ndarray:
        """The parameters, checked, as the array that step takes."""

    @staticmethod
    def step(
        x: np.ndarray, t: float, h: float, dW: np.ndarray, eta: Any, p: np.ndarray
    ) -> np.ndarray:
        """Move one path's state x from t to t + h, in place, and return it. p comes from pack."""


class PricerModule(CompiledModule, Protocol):
    """The members of a file that `generate` wrote with a payoff."""

    PAYOFFS: tuple[str, ...]
    """The names of the payoffs, or else their formulas."""

    @staticmethod
    def sample(
        T: float,
        steps: int,
        paths: int,
        *,
        x0: Any = None,
        params: Any = None,
        seed: int | None = None,
        threads: int | None = None,
    ) -> np.ndarray:
        """Each path's payoff, of shape (paths,), or (paths, k) for a list of them.

        The paths run from time 0, and the arguments are those of simulate. params also holds the
        payoff's own, such as a strike. Fixing dates are inserted among the steps.
        """

    @staticmethod
    def price(
        T: float,
        steps: int,
        paths: int,
        *,
        x0: Any = None,
        params: Any = None,
        seed: int | None = None,
        threads: int | None = None,
    ) -> tuple[Any, Any]:
        """The mean of sample, and its standard error, which leaves out the bias of the steps."""


def head_of(name: str) -> str:
    """A function's signature and docstring, as source."""
    source = textwrap.dedent(inspect.getsource(getattr(PricerModule, name)))
    return source.removeprefix("@staticmethod").strip()
