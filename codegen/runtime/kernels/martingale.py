"""A control variate: the sum over the steps of polynomials of the state times the increments.

A control of the second order adds polynomials times each increment's square less its variance. Each
polynomial is known before its increment is drawn, so the mean is 0 on any grid.
"""

from __future__ import annotations

from functools import partial
from typing import NamedTuple

from ..data.arguments import NOTHING
from ..ir.control import Variable, either, repeat, when
from ..ir.lanes import Lanes, fma, lift, select, to_word
from ..ir.memory import FlatArray, OutputArray, Rows, Scalar, ScratchArray
from ..math.cheaper import inverse_root
from ..math.elementary import at_least, at_most
from .brownian import PathGenerator

REACH = 4.0  # in deviations: variables are cut off there, which keeps the tails Gaussian
BEND = 0.5  # of z / sqrt(1 + BEND z^2), the bounded variable in which high powers stay tame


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
    first: Scalar = 0  # the step at which it starts, from which the arrays count
    # In a control of the second order, each term has a factor: a polynomial in the first variable.
    # Its weights are (step, payoff, draw, term and falling power, order).
    powers: Scalar = 0  # in all those factors, or 0 for the first order
    lengths: FlatArray = NOTHING  # of each factor
    sizes: FlatArray = NOTHING  # of each step


def add_increment(
    job: Polynomials, readings: Rows, generator: PathGenerator, k: Lanes, running: Lanes
) -> None:
    """Add step k's term to each payoff's control variate. It must be one step of the grid."""
    path, width, points, step = generator.path, readings.width, generator.job.points, k - job.first

    def held(row: Lanes) -> Lanes:
        return job.scratch.load(row * width, path.shape)

    def of_first_order(row: Lanes, dW: Lanes) -> list[Lanes]:
        integrand = Variable(lift(0.0), path.shape)
        with repeat(job.terms) as i:
            integrand.set(fma(held(i), job.weights[row * job.terms + i], integrand.get()))
        return [integrand.get() * dW]

    def of_second_order(row: Lanes, dW: Lanes) -> list[Lanes]:
        x, place = held(job.terms), Variable(row * job.powers * 2)
        totals = [Variable(lift(0.0), path.shape) for _ in range(2)]
        with repeat(job.terms) as i:
            factors = [Variable(lift(0.0), path.shape) for _ in range(2)]
            with repeat(to_word(job.lengths[i])):
                for order, factor in enumerate(factors):
                    factor.set(fma(factor.get(), x, job.weights[place.get() + order]))
                place.set(place.get() + 2)
            for total, factor in zip(totals, factors, strict=True):
                total.set(fma(held(i), factor.get(), total.get()))
        return [fma(totals[0].get(), dW, totals[1].get() * fma(dW, dW, -job.sizes[step]))]

    with when(step >= 0):
        with repeat(job.variables) as v:
            scaling = job.scalings.row(Scaling, step * job.variables + v)
            z = (readings[to_word(scaling.reading)] - scaling.centre) * scaling.inverse_spread
            [job.scratch[(job.terms + v) * width]] = either(
                job.powers > 0,
                lambda: [z * inverse_root(fma(z * BEND, z, 1.0))],
                lambda: [at_most(at_least(z, -REACH), REACH)],
            )
        job.scratch[0] = select(running, 1.0, 0.0)
        with repeat(job.terms - 1) as i:
            earlier, variable = job.monomials.row(MonomialRow, i)
            job.scratch[(i + 1) * width] = held(earlier) * held(job.terms + variable)
        with repeat(job.payoffs) as payoff, repeat(path.draws) as j:
            given = ((step * job.payoffs + payoff) * path.draws + j, path[k + 1, j] - path[k, j])
            orders = (partial(of_second_order, *given), partial(of_first_order, *given))
            [term] = either(job.powers > 0, *orders)
            place = payoff * points.replicates * points.each + generator.place
            job.sums[place] = job.sums.load(place, path.shape) + term
