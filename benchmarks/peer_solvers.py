"""Each contender, set up for speed, in float64.

A set-up takes a case, the steps, and the paths of one batch. It gives a function from a seed to
that batch's final states, of shape (paths, n). All but nvsde and QuantLib take Euler steps.
"""

import math
from collections.abc import Callable
from functools import cache

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import nvsde
import QuantLib as ql
import sdepy

from . import peer_cases, quantlib
from .peer_cases import Case
from .peer_loops import LOOPS

jax.config.update("jax_enable_x64", True)

Batch = Callable[[int], np.ndarray]


def generator(seed: int) -> np.random.Generator:
    return np.random.Generator(np.random.SFC64(seed))  # NumPy's fastest


def ours(case: Case, steps: int, paths: int, increments: str = "normal") -> Batch:
    module = cache(lambda: nvsde.compile(case.model))  # in the first call, which is timed apart
    options = {"params": case.params, "threads": 1, "increments": increments}
    return lambda seed: module().simulate(1.0, steps, paths, seed=seed, **options)


def numba_loop(case: Case, steps: int, paths: int) -> Batch:
    return lambda seed: LOOPS[case.name](paths, steps, generator(seed))


def change(terms: tuple, h: float, increments: tuple) -> tuple:
    """drift h + volatility dW for each array. A literal zero costs scalar arithmetic only."""
    return tuple(a * h + b * dW for (a, b), dW in zip(terms, increments, strict=True))


def euler_step(case: Case, xp, state: tuple, h: float, dW) -> tuple:
    changes = change(case.coefficients(xp, *state), h, case.mix(dW))
    return tuple(x + dx for x, dx in zip(state, changes, strict=True))


def numpy_loop(case: Case, steps: int, paths: int) -> Batch:
    def run(seed: int) -> np.ndarray:
        rng, state, dW = generator(seed), case.start(paths), np.empty((case.drivers, paths))
        for _ in range(steps):
            rng.standard_normal(out=dW)
            dW *= math.sqrt(1 / steps)
            state = euler_step(case, np, state, 1 / steps, dW)
        return np.vstack(state).T

    return run


def from_jax(solve: Callable, case: Case, steps: int, paths: int) -> Batch:
    """`solve` gets every step's increments, drawn in a loop of their own.

    Drawn inside the step, XLA computes a normal again for each variable that uses it, which
    doubles the time of Heston. The default generator is faster on a CPU than "rbg".
    """

    def draw(key):
        return math.sqrt(1 / steps) * jax.random.normal(key, (case.drivers, paths))

    @jax.jit
    def run(seed):
        return jnp.vstack(solve(jax.lax.map(draw, jax.random.split(jax.random.key(seed), steps))))

    return lambda seed: np.asarray(run(seed)).T


def jax_scan(case: Case, steps: int, paths: int) -> Batch:
    def step(state, dW):
        return euler_step(case, jnp, state, 1 / steps, dW), None

    return from_jax(lambda dW: jax.lax.scan(step, case.start(paths), dW)[0], case, steps, paths)


def diffrax_euler(case: Case, steps: int, paths: int) -> Batch:
    """One solve for the batch, with no Brownian tree, no adjoint and no diffusion matrix."""

    class Term(diffrax.AbstractTerm):
        dW: jax.Array

        def vf(self, t, y, args):
            return case.coefficients(jnp, *y)

        def contr(self, t0, t1, **options):
            return t1 - t0, case.mix(self.dW[jnp.round(t0 * steps).astype(int)])

        def prod(self, vf, control):
            return change(vf, *control)

    def solve(dW):
        solution = diffrax.diffeqsolve(
            Term(dW),
            diffrax.Euler(),
            0.0,
            1.0,
            1 / steps,
            tuple(map(jnp.asarray, case.start(paths))),
            adjoint=diffrax.ForwardMode(),
            max_steps=steps,
        )
        return [y[0] for y in solution.ys]

    return from_jax(solve, case, steps, paths)


def sdepy_euler(case: Case, steps: int, paths: int) -> Batch:
    """With a source of our own: sdepy's would factorise the correlation at every step."""
    arrays, shape = len(case.x0), np.shape(case.x0[0])

    @sdepy.integrate(q=arrays if arrays > 1 else 0, sources={"dt", "dw"}, addaxis=True)
    def process(t, *state):
        terms = tuple({"dt": a, "dw": b} for a, b in case.coefficients(np, *state))
        return terms if arrays > 1 else terms[0]

    def run(seed: int) -> np.ndarray:
        rng, increments = generator(seed), np.empty((arrays, *shape, paths))

        def source(t, dt):
            dW = rng.standard_normal((case.drivers, paths))
            dW *= math.sqrt(dt)
            if arrays == 1:
                return case.mix(dW)[0]
            increments[0], increments[1] = case.mix(dW)
            return increments

        source.paths, source.vshape = paths, (arrays,) if arrays > 1 else shape
        x0 = case.x0 if arrays > 1 else case.start(1)[0]
        ends = process(x0=x0, paths=paths, vshape=shape, steps=steps + 1, dw=source)((0.0, 1.0))
        return np.vstack([np.asarray(x)[-1] for x in (ends if arrays > 1 else [ends])]).T

    return run


def quantlib_price(
    case: Case, steps: int, paths: int, seed: int, **scheme: int
) -> tuple[float, float]:
    """The price and its standard error, from engines that run wholly in C++."""
    if case is peer_cases.HESTON:
        return quantlib.heston_price(steps, paths, sobol=False, seed=seed, **scheme)
    spot = case.start(1)[0].flat[0]
    rate = quantlib.curve(0.05)
    volatility = ql.BlackConstantVol(quantlib.TODAY, ql.NullCalendar(), 0.2, ql.Actual365Fixed())
    asset = ql.BlackScholesProcess(
        ql.QuoteHandle(ql.SimpleQuote(spot)), rate, ql.BlackVolTermStructureHandle(volatility)
    )
    call, expiry = ql.PlainVanillaPayoff(ql.Option.Call, spot), quantlib.exercise(1)
    if case is peer_cases.BLACK_SCHOLES:
        option, engine, process = ql.VanillaOption(call, expiry), ql.MCEuropeanEngine, asset
    else:
        n, correlation = peer_cases.ASSETS, peer_cases.BASKET_CORRELATION.tolist()
        option = ql.BasketOption(ql.AverageBasketPayoff(call, n), expiry)
        engine, process = (
            ql.MCEuropeanBasketEngine,
            ql.StochasticProcessArray([asset] * n, correlation),
        )
    option.setPricingEngine(
        engine(process, "pseudorandom", steps, requiredSamples=paths, seed=seed)
    )
    return option.NPV(), option.errorEstimate()
