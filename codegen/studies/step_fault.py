"""Why steps failed the check of `simulate`, in words for the user."""

import math
from typing import NamedTuple

from .paired_paths import Pairing
from .step_bias import Bias

_TARGET = 0.5  # of a visible bias, for the steps that are advised
_MOST_EXCESS = 100  # times that target: a bias as large as the number itself follows no order


class StepFault(NamedTuple):
    """Why steps failed the check: a bias or an error."""

    bias: Bias | None = None
    error: ArithmeticError | None = None  # that ended the paths of the check
    parts: int = 0  # of each step, on the grid that showed the bias
    path: int | None = None  # of a sweep, if the bias is that at its parameters

    def growth(self, pairing: Pairing) -> float:
        """The factor on the steps that would cure the bias, at the scheme's weak order."""
        assert self.bias is not None
        return float(min(max(self.bias.excess / _TARGET, 2), _MOST_EXCESS) ** (1 / pairing.order))

    def warning(self, pairing: Pairing, steps: int, is_auto: bool) -> str:
        if not (bias := self.bias):
            return f"the steps could not be checked, as the paths of the check failed. {self.error}"
        first, last = (f"{pairing.time_of(node):.6g}" for node in bias.nodes)
        when = f"at t = {last}" if first == last else f"from t = {first} to {last}"
        when += "" if self.path is None else f", with the parameters of path {self.path},"
        name, share = pairing.model.state[bias.coordinate], f"{bias.share:.0%}"
        fault = (
            f"the {bias.statistic} of {name} {when} is too {'high' if bias.amount > 0 else 'low'} "
            f"by about {abs(bias.amount):.2g}" + f" ({share})" * (bias.share < 10)
        )
        if pairing.run.tolerance:
            return (
                f"the adaptive steps change the law: {fault}, beside the same paths on shorter "
                "ones. Lower rtol and atol, or use more steps"
            )
        return too_few_steps(fault, steps, self.parts, self.growth(pairing), is_auto)


def too_few_steps(fault: str, steps: int, parts: int, growth: float, is_auto: bool) -> str:
    """The warning about a fault that a grid of so many parts showed, with the steps to take."""
    remedy = f'Use at least {_rounded_up(steps * growth)} steps, or steps="auto"'
    if is_auto:
        remedy = 'steps="auto" stops here, as more would take too long. Give a number, or rtol'
    return (
        f"{steps} steps are too few: {fault}, beside the same paths on {parts} times as many. "
        f"{remedy}"
    )


def _rounded_up(number: float) -> int:
    """The number, rounded up to two digits."""
    unit = 10 ** max(math.floor(math.log10(number)) - 1, 0)
    return int(math.ceil(number / unit) * unit)
