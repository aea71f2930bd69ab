"""Kalman's filter, for a state of any size. It takes a row's readings one at a time."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

from ..ir.control import Variable, repeat, when
from ..ir.lanes import Lanes, fma, select
from ..ir.memory import FlatArray, Memory, OutputArray, Scalar, ScratchArray
from ..math.elementary import log
from ..targets.backend import FLOAT

_KNOWN_ALREADY = 1e-13  # of the variance before a row: what is left of it is then rounding
_AGREES = 1e-9  # of a reading that is known already: a smaller departure is rounding


class KalmanJob(NamedTuple):
    """The argument of the kernel `run_kalman`. A law is a mean, and then a covariance by rows."""

    rows: Scalar
    columns: Scalar
    size: Scalar  # of the state
    kinds: FlatArray  # for each row, the number of the transition that leads to it
    transitions: FlatArray  # for each: a matrix, and then the law of what is added
    loadings: FlatArray  # (row, column, variable)
    readings: FlatArray  # (row, column), less their constant terms. NaN is missing
    noises: FlatArray  # (row, column): their variances
    law: OutputArray  # it begins as that of the start
    work: ScratchArray  # as large as two laws
    keeps_laws: Scalar
    laws: OutputArray  # (row, 2): before its readings, and after
    terms: OutputArray  # of the log-likelihood, by row


def _total(
    count: Lanes, term: Callable[[Lanes], tuple[Lanes, Lanes]], first: Lanes | float = 0.0
) -> Lanes:
    """Return `first` plus the sum of so many products."""
    total = Variable(first, kind=FLOAT)
    with repeat(count) as k:
        total.set(fma(*term(k), total.get()))
    return total.get()


def _copy(source: Memory, target: Memory, place: Lanes | int, count: Lanes) -> None:
    with repeat(count) as i:
        target[i + place] = source[i]


def _predict(job: KalmanJob, row: Lanes) -> None:
    """Take the law to the next row: x becomes F x + e."""
    n, law, work, known = job.size, job.law, job.work, job.transitions
    matrix = job.kinds[row] * (n * (n * 2 + 1))
    added = matrix + n * n
    with repeat(n) as i:
        work[i] = _total(n, lambda k: (known[matrix + i * n + k], law[k]), known[added + i])
        with repeat(n) as j:
            work[n + i * n + j] = _total(
                n, lambda k: (known[matrix + i * n + k], law[n + k * n + j])
            )
    with repeat(n) as i:
        law[i] = work[i]
        with repeat(i + 1) as j:
            first = known[added + n + i * n + j]
            entry = _total(n, lambda k: (work[n + i * n + k], known[matrix + j * n + k]), first)
            law[n + i * n + j] = law[n + j * n + i] = entry
        work[n * (n + 1) + i] = law[n + i * n + i]


def _update(job: KalmanJob, place: Lanes) -> Lanes:
    """Condition the law on the reading at this place, and return the log of its density."""
    n, law, work, reading = job.size, job.law, job.work, job.readings[place]

    def loading(k: Lanes) -> Lanes:
        return job.loadings[place * n + k]

    with repeat(n) as i:
        work[i] = _total(n, lambda k: (law[n + i * n + k], loading(k)))
    variance = _total(n, lambda k: (loading(k), work[k]), job.noises[place])
    before = _total(n, lambda k: (loading(k) * loading(k), work[n * (n + 1) + k]))
    surprise = reading - _total(n, lambda k: (loading(k), law[k]))
    is_news = (variance > before * _KNOWN_ALREADY) | (job.noises[place] > 0.0)
    with when(is_news), repeat(n) as i:
        gain = work[i] / variance
        law[i] = fma(gain, surprise, law[i])
        with repeat(n) as j:
            law[n + i * n + j] = fma(-gain, work[j], law[n + i * n + j])
    density = (log(variance * (2 * math.pi)) + surprise * surprise / variance) * -0.5
    return select(is_news, density, select(abs(surprise) <= abs(reading) * _AGREES, 0.0, -math.inf))


def run_kalman(job: KalmanJob) -> None:
    """Write the kernel."""
    length = job.size * (job.size + 1)
    with repeat(job.rows) as row:
        _predict(job, row)
        with when(job.keeps_laws > 0):
            _copy(job.law, job.laws, row * 2 * length, length)
        job.terms[row] = 0.0
        with repeat(job.columns) as column:
            place = row * job.columns + column
            with when(job.readings[place].equals(job.readings[place])):
                job.terms[row] = job.terms[row] + _update(job, place)
        with when(job.keeps_laws > 0):
            _copy(job.law, job.laws, (row * 2 + 1) * length, length)
