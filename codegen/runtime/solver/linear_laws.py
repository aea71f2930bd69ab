"""The exact law of a step of dx = A x dt + noise, where the noise has the covariance Q dt."""

from __future__ import annotations

import math
from collections.abc import Sequence

from ..ir.control import Variable, repeat, repeat_while
from ..ir.lanes import Lanes, Real, as_word, fma, lane_of, lift, select
from ..ir.memory import Rows, rows_of
from ..math.elementary import at_least, expm1, finite, sqrt
from ..math.matrices import filled, multiply_into
from ..random.noise import philox
from ..random.short_normals import four_normals
from ..targets.backend import FLOAT, WORD

NO_RANK = 1e-11  # a share of a variance that rounding could leave, after forty doublings
_SERIES_TERMS, _SERIES_NORM = 13, 0.125  # the first term left out is then below 1e-18
_BETTER_PIVOT = 1.5  # times the best so far: rounding must not choose between equal ones
_AT_ONCE = 3  # sums in one loop: with four registers each, they all stay in registers
_UNEXPLAINED_SALT = 0x452821E638D01377  # any key will do that no other hash uses


def linear_moments(given: Rows) -> tuple[Rows, Rows, Rows, Rows]:
    """Return four matrices of dx = Z x ds + noise over a unit of s, from Z and Q by rows.

    They are exp(Z) - I, the mean of exp(Zs), the covariance, and the part of that which the whole
    increment explains. Series serve for a short time, which is doubled.
    """
    n = math.isqrt(given.count // 2)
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
    return excess, mean, covariance, second


def transition(size: int, entries: Sequence[Real]) -> Rows:
    """Return the law of a step of so many coordinates, from h, then A, and then Q by rows.

    A is given by rows, or by its diagonal if that is all. The result starts with what
    `unexplained_noise` reads. For a full A, exp(Ah) and the mean of exp(As) follow, by rows.
    """
    given, square = filled(entries), size * size
    scaled, count = Rows(given.count - 1, given.shape), given.count - 1 - square
    with repeat(scaled.count) as k:
        scaled[k] = given[k + 1] * select(k < count, given[0], abs(given[0]))
    is_diagonal = count == size
    law = Rows(1 + square * (1 if is_diagonal else 3), given.shape)
    if is_diagonal:
        _factor_into(law, *_diagonal_covariances(size, scaled))
        return law
    excess, mean, covariance, explained = linear_moments(scaled)
    _factor_into(law, covariance, explained)
    with repeat(size) as i, repeat(size) as j:
        k = i * size + j
        law[k + (1 + square)] = excess[k] + select(i.equals(j), 1.0, 0.0)
        law[k + (1 + 2 * square)] = mean[k]
    return law


def _mean_of_exp(z: Lanes) -> Lanes:
    return select(z.equals(0.0), 1.0, expm1(z) / z)


def _diagonal_covariances(n: int, given: Rows) -> tuple[Rows, Rows]:
    """Return the last two of `linear_moments`, from the diagonal of Z and then Q."""
    means, covariance, explained = (Rows(count, given.shape) for count in (n, n * n, n * n))
    with repeat(n) as i:
        means[i] = _mean_of_exp(given[i])
    with repeat(n) as i, repeat(n) as j:
        k = i * n + j
        covariance[k] = given[k + n] * _mean_of_exp(given[i] + given[j])
        explained[k] = given[k + n] * means[i] * means[j]
    return covariance, explained


def _factor_into(law: Rows, covariance: Rows, explained: Rows) -> None:
    """Write the rank of the covariance less the explained part, and then its factor by columns.

    That matrix is nearly singular, so each column takes the coordinate with about the largest share
    of its variance left: Cholesky's method with pivots.
    """
    n, shape = math.isqrt(covariance.count), law.shape
    deviations, column, left = Rows(n, shape), Rows(n, shape), Rows(n * n, shape)
    with repeat(n) as i:
        deviations[i], column[i] = sqrt(at_least(covariance[i * (n + 1)], 1e-300)), 0.0
    with repeat(n) as i, repeat(n) as j:
        k = i * n + j
        left[k], law[k + 1] = (covariance[k] - explained[k]) / deviations[i] / deviations[j], 0.0
    law[0], rank, pivot = 0.0, Variable(0), Variable(1.0, shape, FLOAT)
    with repeat_while(lambda: (pivot.get() > 0.0) & (rank.get() < n)):
        pivot.set(0.0)
        with repeat(n) as i:
            is_better = left[i * (n + 1)] > at_least(pivot.get() * _BETTER_PIVOT, NO_RANK)
            pivot.set(select(is_better, left[i * (n + 1)], pivot.get()))
            with repeat(n) as j:
                column[j] = select(is_better, left[i * n + j], column[j])
        is_found = pivot.get() > 0.0
        with repeat(n) as i:
            column[i] = select(is_found, column[i] / sqrt(pivot.get()), 0.0)
            law[rank.get() * n + i + 1] = column[i] * deviations[i]
        with repeat(n) as i, repeat(n) as j:
            left[i * n + j] = fma(-column[i], column[j], left[i * n + j])
        law[0] = law[0] + select(is_found, 1.0, 0.0)
        rank.set(rank.get() + 1)


def unexplained_noise(law: Rows, increment: Lanes, size: int, first: int) -> list[Lanes]:
    """Return the noise of a `transition` that the step's increments leave open.

    Its normals are hashed from one increment, in single precision, and are 0 if that is. Groups of
    coordinates differ in `first`.
    """
    shape = rows_of([increment], law.shape).shape
    normals, drawn, as_number = Rows(size + 3, shape), Variable(0), Variable(0.0, kind=FLOAT)
    with repeat_while(lambda: as_number.get() < law[0]):
        k = drawn.get()
        words = philox(as_word(increment), k + first, lift(_UNEXPLAINED_SALT, WORD))
        for j, z in enumerate(four_normals(*words)):
            own = z if increment.shape.is_varying else lane_of(z, lift(0, WORD))
            normals[k + j] = select(increment.equals(0.0), 0.0, own)
        drawn.set(k + 4)
        as_number.set(as_number.get() + 4.0)
    found = []
    for top in range(0, size, _AT_ONCE):
        sums = [Variable(0.0, shape, FLOAT) for _ in range(min(_AT_ONCE, size - top))]
        with repeat(select(drawn.get() < size, drawn.get(), size)) as k:
            for i, total in enumerate(sums, top + 1):
                total.set(fma(law[k * size + i], normals[k], total.get()))
        found += [total.get() for total in sums]
    return found
