"""A martingale that follows the payoffs, fitted by least squares on pilot paths.

By Itô's formula a payoff is its mean plus ∫ σ·∇u dW, where u solves the backward equation of the
generator. That integrand is fitted, in each window of time, by a polynomial of the state. For a
payoff that is smooth in a few variables, `value_function.py` fits u itself, which is far closer.
"""

import math
from itertools import combinations_with_replacement

import numpy as np

from ...runtime.kernels.martingale import REACH, MonomialRow, Scaling
from ..pilot.paths import Stream, completing, generator, payoffs_given, read_given
from ..planning.run import Run
from ..sampling.bridge import step_sizes
from ..sampling.design import Design, Martingale
from ..sampling.thresholds import NOISELESS, SQUARABLE
from .linear_algebra import regression
from .value_function import fit_value_function, suits_value_function

_FIT_PATHS = 4096  # a fit on so many takes about 50 ms
_UNKNOWNS = 320  # a thirteenth of the paths, so that chance adds about that share to the variance
_TERMS, _DEGREE = 21, 3  # of one polynomial, at most: a cubic in 3 variables, or a quadratic in 5
_FEWEST_WINDOWS = 4  # with fewer, the hedge cannot follow the time to the horizon
_FIT_SIZE = 2**24  # steps times terms times paths, which keeps a fit to 128 MiB
_START_RIDGE = 1e-6  # of the mean diagonal: at the start all paths agree, and most terms are 0


def fit_martingale(run: Run, level: int, design: Design) -> Martingale | None:
    if suits_value_function(run, design):
        return fit_value_function(run, level, design)
    grid, draws = run.mesh.grid(2**level), run.compiled.model.noise.draws
    if grid.steps * max(_TERMS, draws, len(run.compiled.model.state)) * _FIT_PATHS > _FIT_SIZE:
        return None
    noise, sizes = generator(run, Stream.MARTINGALE, level), step_sizes(tuple(grid.segments))
    increments = (
        noise.standard_normal((grid.steps, draws, _FIT_PATHS)) * np.sqrt(sizes)[:, None, None]
    )
    pilot = read_given(run, level, increments, np.zeros((completing(run), _FIT_PATHS)), True)
    readings = np.concatenate([pilot.values, pilot.alive], axis=1)[:-1]
    payoffs = (
        payoffs_given(run, design, grid, increments)
        if design.smoothed or design.known
        else pilot.payoffs
    )
    if not (np.abs(readings) < SQUARABLE).all() or not (np.abs(payoffs) < SQUARABLE).all():
        return None
    scalings, variables = _standardised(readings)
    monomials = _monomials(variables.shape[1])
    windows = min(grid.steps, _UNKNOWNS // (draws * (len(monomials) + 1)))
    if windows < min(_FEWEST_WINDOWS, grid.steps):
        return None
    window_of = np.arange(grid.steps) * windows // grid.steps
    terms = np.empty(
        (len(monomials) + 1, _FIT_PATHS)
    )  # of one step, so that they stay in the cache
    sums = np.zeros((windows, draws, *terms.shape))
    for k, window in enumerate(window_of):
        terms[0] = pilot.running[k]
        for term, monomial in zip(terms[1:], monomials, strict=True):
            np.multiply(terms[monomial.earlier], variables[k, monomial.variable], out=term)
        for total, increment in zip(sums[window], increments[k], strict=True):
            total += increment * terms
    weights = regression(sums.reshape(-1, _FIT_PATHS), payoffs, _START_RIDGE)
    weights = weights.reshape(-1, *sums.shape[:-1])
    recipe = np.array(monomials, np.int64).reshape(-1, len(MonomialRow._fields))
    return Martingale(scalings, recipe, np.ascontiguousarray(weights.swapaxes(0, 1)[window_of]))


def _standardised(readings: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The kernel's scalings for the readings that vary, and those readings as it will see them."""
    centres, spreads = readings.mean(-1), readings.std(-1)
    varies = spreads > NOISELESS * abs(centres)
    used = np.flatnonzero(varies.any(0))
    inverse = np.where(varies, 1 / np.where(varies, spreads, 1), 0)[:, used]
    scalings = np.stack(Scaling(used + 0 * inverse, centres[:, used], inverse), axis=-1)
    variables = readings[:, used]
    variables -= centres[:, used, None]
    variables *= inverse[..., None]
    return scalings, variables.clip(-REACH, REACH, out=variables)


def _monomials(variables: int) -> list[MonomialRow]:
    places, found = dict[tuple[int, ...], int]({(): 0}), list[MonomialRow]()
    for degree in range(1, _DEGREE + 1):
        if degree > 1 and math.comb(variables + degree, degree) > _TERMS:
            break
        for factors in combinations_with_replacement(range(variables), degree):
            found.append(MonomialRow(places[factors[:-1]], factors[-1]))
            places[factors] = len(found)
    return found
