"""A control variate: the sum over the steps of polynomials of the state times the increments.

Each polynomial is known before its increment is drawn, so the mean is 0 on any grid.
"""

from __future__ import annotations

from typing import NamedTuple

from ..ir.control import Variable, repeat
from ..ir.lanes import Lanes, fma, lift, select, to_word
from ..ir.memory import FlatArray, OutputArray, Rows, Scalar, ScratchArray
from ..math.elementary import at_least, at_most
from .brownian import PathGenerator

REACH = 4.0  # in deviations: variables are cut off there, which keeps the tails Gaussian


class Scaling(NamedTuple):
    """How a reading is standardised into a variable of the polynomials."""

    reading: Scalar
    centre: Scalar
    inverse_spread: Scalar


class MonomialRow(NamedTuple):
    """An earlier monomial times a variable. The first is 1 and has no row."""

    earlier: Scalar
    variable: Scalar


class Polynomials(NamedTuple):
    """The integrands of the control variate, and the memory for its sums."""

    payoffs: Scalar  # 0 if there is no control
    variables: Scalar
    terms: Scalar
    scalings: FlatArray  # (step, variable): rows of `Scaling`
    monomials: FlatArray  # rows of `MonomialRow`
    weights: FlatArray  # (step, payoff, draw, term)
    scratch: ScratchArray
    sums: OutputArray  # (payoff, replicate, path), to be added to


def add_increment(
    job: Polynomials, readings: Rows, generator: PathGenerator, k: Lanes, running: Lanes
) -> None:
    """Add step k's term to each payoff's control variate. It must be one step of the grid."""
    path, width, points = generator.path, readings.width, generator.job.points

    def held(row: Lanes) -> Lanes:
        return job.scratch.load(row * width, path.shape)

    with repeat(job.variables) as v:
        scaling = job.scalings.row(Scaling, k * job.variables + v)
        z = (readings[to_word(scaling.reading)] - scaling.centre) * scaling.inverse_spread
        job.scratch[(job.terms + v) * width] = at_most(at_least(z, -REACH), REACH)
    job.scratch[0] = select(running, 1.0, 0.0)
    with repeat(job.terms - 1) as i:
        monomial = job.monomials.row(MonomialRow, i)
        job.scratch[(i + 1) * width] = held(monomial.earlier) * held(job.terms + monomial.variable)
    with repeat(job.payoffs) as payoff, repeat(path.draws) as j:
        first, integrand = (
            ((k * job.payoffs + payoff) * path.draws + j) * job.terms,
            Variable(lift(0.0), path.shape),
        )
        with repeat(job.terms) as i:
            integrand.set(fma(held(i), job.weights[first + i], integrand.get()))
        place = payoff * points.replicates * points.each + generator.place
        job.sums[place] = fma(
            integrand.get(), path[k + 1, j] - path[k, j], job.sums.load(place, path.shape)
        )
