"""What nvsde makes of a random model, against the same model written out in numbers.

Each check returns a word for its outcome. One in capitals is a fault.
"""

import math
from random import Random

import numpy as np
import nvsde
import sympy as sp
from nvsde.estimators.arrays.request import read_request
from nvsde.estimators.arrays.sampler import ArraySampler
from nvsde.runtime.kernels.paths import NORMAL, NoiseSource

from .models import PARAMETERS, A, C, dF, f, m, n, near, random_data, random_model, shape_of, t, z
from .reference import Reference

SIZES = [(1, 1), (2, 3), (3, 2), (5, 2)]
MORE_SIZES = [(4, 4), (7, 7)] * 4  # for a bracket that only some entries or some values show
ROWS, COLUMNS = (1, 2, 5, 8, 9, 16, 17, 21), (1, 2, 3, 9)  # around the widths of vectors
TIME = 0.3
ZERO = 1e-7  # a bracket by differences errs by about 1e-10
BUMP = 1e-6


def _agree(found, expected, tolerance):
    return np.allclose(found, expected, rtol=tolerance, atol=tolerance)


def _largest_bracket(model, seed, sizes):
    along = Reference(model, random_data(seed, *sizes, filled=1)).noise_along_noise(TIME)
    return abs(along - along.swapaxes(0, 1)).max(initial=0)


def verdict(number):
    """True must hold at every size that is tried, and False at some size."""
    model = random_model(number)
    holds = nvsde.analyze(model.sde).commutativity.holds
    if holds is None:
        return "undecided"
    sizes = SIZES * 2 + MORE_SIZES * (not holds)
    commutes = all(_largest_bracket(model, *pair) < ZERO for pair in enumerate(sizes))
    return f"right, {holds}" if holds == commutes else "WRONG"


def drift(number):
    """The Stratonovich drift that `analyze` states."""
    model = random_model(number)
    field = nvsde.analyze(model.sde).fields[0]
    for sizes in SIZES:
        reference = Reference(model, data := random_data(number, *sizes))
        values = {t.name: TIME, "re(z)": data[z].real, "im(z)": data[z].imag}
        pairs = zip(model.variables, field, strict=True)
        found = np.hstack([reference.entries(e, shape_of(x, data), values) for x, e in pairs])
        if not _agree(found, reference.stratonovich_drift(TIME), ZERO):
            return "WRONG"
    return "right"


def _references(model, number, count=3):
    """The model at a few sizes, each with the parameters of a call."""
    dice = Random(number)
    for _ in range(count):
        data = random_data(number, dice.choice(ROWS), dice.choice(COLUMNS))
        names = {x.name for x in model.sde.parameters}
        yield Reference(model, data), {x: e for x, e in data.items() if x.name in names}


def _in_both_layouts(model, scheme):
    """A function that integrates in both layouts, and gives None if they differ in any bit."""
    module = nvsde.compile(model.sde, scheme=scheme)
    launcher = module._SIMULATOR.launcher

    def integrate(*arguments, **keywords):
        found = []
        for lanes in (1, 8):
            launcher.lanes_for = lambda _, lanes=lanes: lanes
            try:
                found.append(module.integrate(*arguments, **keywords))
            finally:
                del launcher.lanes_for
        return found[0] if np.array_equal(*found) else None

    return integrate


def euler(number):
    """Euler's paths in both layouts. Every third model has events."""
    model = random_model(number, with_events=number % 3 == 0)
    integrate = _in_both_layouts(model, "euler")
    for reference, params in _references(model, number):
        dW = np.random.default_rng(number).normal(0, 0.3, (3, 4, reference.draws))
        found = integrate(0.5, dW, x0=reference.start, params=params)
        if found is None:
            return "OTHER BITS"
        if not _agree(found, reference.euler(0.5, dW), 1e-10):
            return "WRONG"
    return "right"


def nv(number):
    """A very short step of NV follows the Stratonovich drift, and each increment its field."""
    model, h = random_model(number), 1e-8
    integrate = _in_both_layouts(model, "nv")
    for reference, params in _references(model, number):
        dW = np.random.default_rng(number).normal(0, h, (2, 1, reference.draws))
        start, eta = reference.start, [[1], [-1]]
        found = integrate(TIME + h, dW, eta=eta, t0=TIME, x0=start, params=params)
        if found is None:
            return "OTHER BITS"
        noise = dW[:, 0] @ reference.noise(start[None], TIME)[0]
        # The two parts of a family that does not commute leave terms of the order of √h.
        if not _agree((found - start - noise) / h, reference.stratonovich_drift(TIME), 1e-3):
            return "WRONG"
    return "right"


def reverse(number):
    """The reverse pass, against a central difference along a random direction."""
    model, generator = random_model(number), np.random.default_rng(number)
    sde, scheme = model.sde, ("nv", "euler")[number % 2]
    used = [x for x in PARAMETERS if model.payoff.has(x) or model.among([x])]
    formulas = sp.Tuple(*model.equations, *model.equations.values(), model.payoff)
    sizes = [n, m] if formulas.has(m, C, f, dF) else [n]
    wrt = [x for x in (*model.variables, *used) if x not in (z, near)]

    def sampled(data):
        params = {x: data[x] for x in (*sizes, *used)}
        x0 = {x: data[x] for x in model.variables}
        sampler = ArraySampler(
            read_request(sde._arrays, model.payoff, x0, params, wrt), 0.25, scheme, 1
        )
        return sampler, sampler.sample(3, 1, NoiseSource(NORMAL, number), range(8))

    for reference, _ in _references(model, number, 2):
        data = reference.data
        sampler, rows = sampled(data)
        if any(x.bumps is not None for x in sampler.derivatives):
            return "differences"
        moves = {x.key: generator.normal(size=x.shape) for x in sampler.derivatives}
        found = sum(rows[:, x.columns] @ moves[x.key].ravel() for x in sampler.derivatives)
        if A in moves:
            links, moves[A] = moves[A], data[A].copy()
            moves[A].data = links
        up, down = (
            sampled(data | {x: data[x] + by * e for x, e in moves.items()})[1][:, 0]
            for by in (BUMP, -BUMP)
        )
        # A bump may carry a path or two over a kink, where NV's step jumps.
        if np.isclose(found, (up - down) / (2 * BUMP), 1e-5, 1e-5).sum() < math.ceil(
            0.75 * len(up)
        ):
            return "WRONG"
    return "right"


CHECKS = {check.__name__: check for check in (verdict, drift, euler, nv, reverse)}


def outcome(name, number):
    """The word of one check. A model may be refused, but nothing else may be raised."""
    try:
        return CHECKS[name](number), ""
    except nvsde.ModelError as error:
        return "refused", str(error)
    except Exception as error:  # whatever it is, it is this model's result
        return "RAISED", f"{type(error).__name__}: {error}"
