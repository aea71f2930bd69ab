"""`strong_convergence` and `weak_convergence`."""

import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ..compiler.modules import module_of
from ..model.sde import SDE, check_model
from ..runtime.data.arguments import one_of, real_array, real_number
from .coupling import Noise, Study, common_steps, read_study, real_form, reference_steps
from .fit import fit, means_of, roots_of
from .payoff import finite, read_payoff
from .result import Convergence


def strong_convergence(
    sde: SDE,
    T: float,
    *,
    steps: Sequence[int] = (4, 8, 16, 32, 64),
    paths: int = 10_000,
    refine: int = 32,
    against: Callable[[np.ndarray, np.ndarray], Any] | None = None,
    scheme: str = "nv",
    flows: str = "auto",
    x0: Any = None,
    params: Mapping[Any, Any] | None = None,
    seed: int | None = None,
    threads: int | None = None,
) -> Convergence:
    """The root mean square distance at T from a reference on the same noise, at each step count.

    The reference is the scheme itself on a grid `refine` times finer than the finest. Or it is
    `against(dW, eta)`, which gets each grid's noise as `integrate` does and returns the
    (paths, n) states at T: an exact solution, or another scheme.

    >>> from nvsde.models import clark_cameron
    >>> round(strong_convergence(clark_cameron, 1.0, paths=2000, seed=1).slope, 1)
    0.5
    """
    if against is not None and not callable(against):
        raise TypeError("against must be a function of (dW, eta) that gives the states at T")
    check_model(sde, "A convergence study")
    module = module_of(sde, scheme, flows)
    study = read_study(module, T, steps, paths, x0, params, seed, threads)
    references = reference_steps(study.steps, refine) if against is None else ()
    finest = max((common_steps(study.steps), *references))

    def squares() -> Iterator[np.ndarray]:
        for size, seeds in study.batches(finest):
            noises = study.coupled((*study.steps, *references), size, seeds)
            states = np.array([study.integrate(noise) for noise in noises])
            tried = states[: len(study.steps)]
            if against is None:
                gaps = [tried - reference for reference in states[len(study.steps) :]]
            else:
                gaps = [
                    tried - [_states(study, against, noise, tried.shape[1:]) for noise in noises]
                ]
            magnitude = np.maximum(abs(states[-1:]), abs(study.start))
            yield np.sum(np.concatenate([*gaps, magnitude]) ** 2, axis=2)

    measured = roots_of(means_of(squares()))
    reference = f"{finest:,} steps" if references else "the given solution"
    title = _title("Strong", sde, study, reference)
    return fit(title, study.steps, measured, _rounding(finest) * measured.values[-1])


def weak_convergence(
    sde: SDE,
    payoff: Any,
    T: float,
    *,
    steps: Sequence[int] = (2, 4, 8, 16),
    paths: int = 200_000,
    refine: int = 16,
    exact: float | None = None,
    increments: str = "normal",
    scheme: str = "nv",
    flows: str = "auto",
    x0: Any = None,
    params: Mapping[Any, Any] | None = None,
    seed: int | None = None,
    threads: int | None = None,
) -> Convergence:
    """The bias of the payoff's mean, with its sign, at each step count.

    `payoff` is an expression of the state at T, or a NumPy function of the (paths, n) array. The
    reference is the `exact` mean if given, else the same paths on a grid `refine` times finer than
    the finest. Sums of three-point increments are not three-point, so those grids share no noise.

    >>> from nvsde.models import ornstein_uhlenbeck as model
    >>> (x,) = model.state
    >>> round(weak_convergence(model, x, 1.0, scheme="euler", paths=2000, seed=1).slope)
    1
    """
    coupled = one_of("increments", increments, ("normal", "three_point")) == "normal"
    exact = None if exact is None else real_number("exact", exact)
    check_model(sde, "A convergence study")
    module = module_of(sde, scheme, flows)
    study = read_study(module, T, steps, paths, x0, params, seed, threads)
    function = read_payoff(payoff, sde, study)
    references = reference_steps(study.steps, refine) if exact is None else ()
    counts, size = (*study.steps, *references), len(study.steps)
    finest = max((common_steps(study.steps), *references))
    share = _rounding(finest)

    def differences() -> Iterator[np.ndarray]:
        seen: set[float] = set()
        for batch, seeds in study.batches(finest if coupled else 1):
            if coupled:
                states = list(map(study.integrate, study.coupled(counts, batch, seeds)))
            else:
                states = [
                    study.simulate(count, batch, seed=seeds.integers(2**63), increments=increments)
                    for count in counts
                ]
            nudged = function(states[-1] * (1 - share))
            values = np.array([finite(function, x, sde) for x in states])
            seen |= {values.min(), values.max()} if len(seen) < 2 else set()
            # What rounding can do to the payoff, directly and through the state.
            rounding_error = share * abs(values[-1]) + np.nan_to_num(
                abs(nudged - values[-1]), posinf=0
            )
            truths = values[size:] if exact is None else [exact]
            yield np.vstack([*(values[:size] - truth for truth in truths), rounding_error])
        if len(seen) == 1:
            raise ValueError(
                f"payoff is {seen.pop():g} on every path of every grid, so there is nothing to "
                "measure. If it differs only on a rare event, use more paths"
            )

    measured = means_of(differences())
    reference = f"{finest:,} steps" if references else f"the exact value {exact:.10g}"
    return fit(_title("Weak", sde, study, reference), study.steps, measured, measured.values[-1])


def _states(
    study: Study, against: Callable[..., Any], noise: Noise, shape: tuple[int, ...]
) -> np.ndarray:
    given = real_form(study.module, against(*(part.copy() for part in noise)))
    states = real_array("the result of against", given)
    if states.shape != shape:
        raise ValueError(f"against must give the states at T in shape {shape}, not {states.shape}")
    return states


def _rounding(steps: int) -> float:
    """The relative error that rounding alone can build up, at an ulp or two a step."""
    return 2 * sys.float_info.epsilon * (steps + 16)


def _title(kind: str, sde: SDE, study: Study, reference: str) -> str:
    return (
        f"{kind} error of {study.module.SCHEME} on {sde.name}: "
        f"T = {study.T:g}, {study.paths:,} paths, against {reference}"
    )
