"""What the stiff scheme needs at run time: Newton's loop, and the exact law of a linear block."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from ..ir.control import Variable, repeat, repeat_while
from ..ir.lanes import Lanes, Real, fma, lift, select
from ..ir.memory import Memory, Rows, rows_of
from ..math.elementary import at_least, finite, sqrt
from ..math.matrices import cholesky, multiply_into
from ..random.noise import normals_from
from ..targets.backend import FLOAT

_ITERATIONS = 12  # from a start within its basin, Newton's method needs five or six
_SERIES_TERMS, _SERIES_NORM = 13, 0.125  # the first term left out is then below 1e-18
_REST_SALT = 0x299F31D0082EFA98  # any key will do that no other hash uses
_NO_RANK = 1e-11  # a share of a variance that rounding could leave, after forty doublings


def newton(
    improve: Callable[[Memory, Sequence[Lanes]], Sequence[Real]],
    data: Memory,
    count: float,
    values: Sequence[Real],
) -> list[Lanes]:
    """Return a root by Newton's method, or NaN. The first `count` values are the guesses.

    `improve` maps all the values to better guesses, and then whether those are good enough.
    """
    given = rows_of(values)
    guesses, known = (
        rows_of(values[: int(count)], given.shape),
        list(map(lift, values[int(count) :])),
    )
    unsettled, rounds = Variable(True, given.shape), Variable(0)
    with repeat_while(lambda: unsettled.get() & (rounds.get() < _ITERATIONS)):
        *better, settled = improve(data, [*guesses.read(), *known])
        guesses.write_in(unsettled.get(), better)
        unsettled.set(unsettled.get() & ~lift(settled))
        rounds.set(rounds.get() + 1)
    return [select(unsettled.get(), math.nan, x) for x in guesses.read()]


def rest_normals(increment: Lanes, count: int) -> list[Lanes]:
    """Return normals for the noise of a linear block that the step's increments leave open."""
    return [z for k in range(0, count, 2) for z in normals_from(increment, k, _REST_SALT)]


def linear_law(entries: Sequence[Real]) -> Rows:
    """Return the exact law of dx = Z x ds + noise of covariance Q ds, over a unit of s.

    It takes Z and Q by rows. It gives exp(Z) - I and its mean over s, by rows; then the packed
    lower factor of the covariance that the whole increment leaves unexplained. Series serve for a
    short time, which is doubled.
    """
    n, given = math.isqrt(len(entries) // 2), rows_of(entries)
    size, shape = n * n, given.shape
    drift, noise, excess, mean, covariance, term, gain, first, second = (
        rows_of([0.0] * size, shape) for _ in range(9)
    )

    norm, scale = Variable(0.0, shape, FLOAT), Variable(1.0, shape, FLOAT)
    with repeat(size) as k:
        norm.set(norm.get() + abs(given[k]))
    with repeat_while(lambda: (norm.get() * scale.get() > _SERIES_NORM) & finite(norm.get())):
        scale.set(scale.get() * select(norm.get() * scale.get() > _SERIES_NORM, 0.5, 1.0))

    with repeat(size) as k:
        drift[k], noise[k] = given[k] * scale.get(), given[k + size]
        gain[k] = covariance[k] = noise[k] * scale.get()
    with repeat(n) as i:
        term[i * (n + 1)], mean[i * (n + 1)] = 1.0, scale.get()
    order = Variable(1.0, kind=FLOAT)
    with repeat(_SERIES_TERMS):
        multiply_into(first, drift, term)
        multiply_into(second, drift, gain)
        with repeat(n) as i, repeat(n) as j:
            k = i * n + j
            term[k], gain[k] = (
                first[k] / order.get(),
                (second[k] + second[j * n + i]) / (order.get() + 1.0),
            )
            excess[k], covariance[k] = excess[k] + term[k], covariance[k] + gain[k]
            mean[k] = fma(term[k], scale.get() / (order.get() + 1.0), mean[k])
        order.set(order.get() + 1.0)

    with repeat_while(lambda: scale.get() < 1.0):
        is_short = scale.get() < 1.0
        multiply_into(first, excess, covariance)
        with repeat(size) as k:
            first[k] = first[k] + covariance[k]
        multiply_into(second, first, excess, transposed=True)
        multiply_into(term, excess, mean)
        multiply_into(gain, excess, excess)
        with repeat(size) as k:
            covariance[k] = select(is_short, covariance[k] + first[k] + second[k], covariance[k])
            mean[k] = select(is_short, fma(mean[k], 2.0, term[k]), mean[k])
            excess[k] = select(is_short, fma(excess[k], 2.0, gain[k]), excess[k])
        scale.set(select(is_short, scale.get() * 2.0, 1.0))

    multiply_into(first, mean, noise)
    multiply_into(second, first, mean, transposed=True)
    deviations = [sqrt(at_least(covariance[i * (n + 1)], 1e-300)) for i in range(n)]
    pairs = [(i, j) for i in range(n) for j in range(i + 1)]
    shares = [
        (covariance[i * n + j] - second[i * n + j]) / deviations[i] / deviations[j]
        for i, j in pairs
    ]
    factor = cholesky(shares, _NO_RANK)
    rest = [factor[k] * deviations[i] for k, (i, _) in enumerate(pairs)]
    return rows_of([*excess.read(), *mean.read(), *rest], shape)
