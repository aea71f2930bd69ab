"""What the stiff scheme needs at run time: Newton's loop, and the exact law of a linear block."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence

from ..ir.control import Variable, repeat_while
from ..ir.lanes import Lanes, Real, lift, select
from ..ir.memory import Memory, Rows, rows_of
from ..math.elementary import at_least, sqrt
from ..math.matrices import cholesky
from ..random.noise import normals_from
from .linear_laws import NO_RANK, linear_moments

_ITERATIONS = 12  # from a start within its basin, Newton's method needs five or six
_REST_SALT = 0x299F31D0082EFA98  # any key will do that no other hash uses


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
    lower factor of the covariance that the whole increment leaves unexplained.
    """
    n = math.isqrt(len(entries) // 2)
    excess, mean, covariance, explained = linear_moments(rows_of(entries))
    deviations = [sqrt(at_least(covariance[i * (n + 1)], 1e-300)) for i in range(n)]
    pairs = [(i, j) for i in range(n) for j in range(i + 1)]
    shares = [
        (covariance[i * n + j] - explained[i * n + j]) / deviations[i] / deviations[j]
        for i, j in pairs
    ]
    factor = cholesky(shares, NO_RANK)
    rest = [factor[k] * deviations[i] for k, (i, _) in enumerate(pairs)]
    return rows_of([*excess.read(), *mean.read(), *rest], excess.shape)
