"""Three-valued verdicts: True with a proof, False with a witness, or None."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property, partial

from sympy.core.function import AppliedUndef

from ..model.sde import SDE
from ..model.spelling import for_print
from ..structure.commutativity import Obstacle, exactness_obstacle, noise_obstacle, readings
from ..structure.drifts import noise_discontinuities
from .conditions import Substitution, find_conditions
from .witness import Leak, Shortfall, Witness, find_witness


@dataclass(frozen=True)
class Verdict:
    """The answer to a question about a model, with its reason.

    `holds` is True (proved), False (see `witness`) or None (undecided; see `reason`). A verdict is
    truthy only if it is proved.

    >>> import sympy as sp
    >>> x, y, a = sp.symbols("x y a")
    >>> verdict = commutativity(SDE([x, y], [0, 0], [[a * y, 0], [0, 1]]))
    >>> verdict.holds, verdict.witness.pair, verdict.conditions
    (False, (1, 2), [{a: 0}])
    """

    holds: bool | None
    reason: str
    witness: Witness | Shortfall | Leak | None = None
    _search: Callable[[], list[Substitution]] = field(default=list, repr=False, compare=False)

    @cached_property
    def conditions(self) -> list[Substitution]:
        """Substitutions of parameters under which it is proved; empty if it needs none."""
        return self._search()

    def __bool__(self) -> bool:
        return self.holds is True

    def __str__(self) -> str:
        word = {True: "holds", False: "fails", None: "undecided"}[self.holds]
        return for_print(f"{word}: {self.reason}")


def commutativity(sde: SDE) -> Verdict:
    """Whether the Brownian fields commute."""
    if proved := _proved(sde, noise_obstacle, "every bracket of the Brownian fields is zero"):
        return proved
    model = readings(sde)[-1]
    obstacle = noise_obstacle(model)
    assert obstacle is not None
    witness = find_witness(model, obstacle.expression, with_drift=False)
    return _unproved(obstacle, witness, partial(find_conditions, sde))


def exactness(sde: SDE, noise: Verdict) -> Verdict:
    """Whether the drift commutes with them too, given the verdict on the noise."""
    if noise.holds is False:
        return Verdict(False, noise.reason, noise.witness)
    if proved := _proved(sde, exactness_obstacle, "every bracket of the fields is zero"):
        return proved
    model = readings(sde)[-1]
    obstacle = exactness_obstacle(model)
    assert obstacle is not None
    if noise_discontinuities(model):
        return _unproved(obstacle, None, list)
    return _unproved(obstacle, find_witness(model, obstacle.expression, with_drift=True), list)


def _proved(sde: SDE, obstacle: Callable[[SDE], Obstacle | None], reason: str) -> Verdict | None:
    if obstacle(sde) is None:
        return Verdict(True, reason)
    if obstacle(readings(sde)[-1]) is None:
        slips = (f"{float(given)!r} as {float(meant)!r}" for given, meant in sde._slips.items())
        return Verdict(True, f"{reason}, reading {', '.join(slips)}")
    return None


def _unproved(
    obstacle: Obstacle, witness: Witness | None, search: Callable[[], list[Substitution]]
) -> Verdict:
    if witness is not None:
        j, m = witness.pair
        return Verdict(False, f"the bracket of fields {j} and {m} is not zero", witness, search)
    reason = obstacle.reason
    if obstacle.expression is not None:
        reason += ", and no point was found where it is certainly not zero"
        if unknown := sorted({f.func.__name__ for f in obstacle.expression.atoms(AppliedUndef)}):
            reason += f"; it depends on the undefined {', '.join(unknown)}"
    return Verdict(None, reason, None, search)
