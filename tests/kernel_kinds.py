"""A small use of each kind of kernel. Each function takes a target, and gives plain data."""

from functools import partial

import numpy as np
import nvsde
import sympy as sp
from nvsde import models
from nvsde.schemes.catalogue import SCHEMES

x, y, t = sp.symbols("x y t", real=True)
KNOTS = [-2.0, -0.5, 0.0, 0.7, 2.0]


def paths(target, sde, scheme="nv", count=70, **options):
    """Two full vectors of paths and a part of one, unless `count` says otherwise."""
    module = nvsde.compile(sde, scheme=scheme, target=target)
    return module.simulate(1, 16, count, seed=1, **options).tolist()


def estimate(target, sde, payoff, tol, **options):
    return nvsde.expectation(sde, payoff, 1, tol=tol, seed=1, target=target, **options).to_dict()


def scheme(name, target):
    """No flow has a closed form. One driver's noise commutes, as strang32 needs."""
    noise = [[sp.cos(y), sp.tanh(x)], [sp.sin(x) / 2, 1]]
    noise = [row[:1] for row in noise] if name == "strang32" else noise
    return paths(
        target, nvsde.SDE([x, y], [sp.sin(y) - x**3, sp.exp(-(x**2))], noise, x0=[1, 0]), name
    )


def increments(target):
    kinds = [{"increments": "normal32"}, {"increments": "three_point", "eta": "alternate"}]
    return [paths(target, models.heston, **kind) for kind in [*kinds, {"count": 1}]]


def boundaries(target):
    walled = nvsde.SDE(x, -x, 1, x0=0.1, domain={x: (0, 1)}, boundary={x: "reflect"})
    return [
        paths(target, models.cir, params={"sigma": 2}),
        paths(target, models.wright_fisher),
        paths(target, walled),
    ]


def events(target):
    kinds = [{"rate": 1 + x**2}, {"when": x > 0.5}, {"at": [0.3, 0.8]}]
    resets = [nvsde.event({x: x / 4, y: y + 1}, **kind) for kind in kinds]
    sde = nvsde.SDE([x, y], [y - x, -y], sp.eye(2), x0=[0, 0], events=resets)
    return [
        paths(target, sde),
        paths(target, models.gene_network),
        estimate(target, sde, sp.cos(y), 0.03),
    ]


def tables(target):
    curve, surface = nvsde.table("curve"), nvsde.table("surface", ("previous", "linear"))
    data = {curve: (KNOTS, -np.sin(KNOTS)), surface: ([0, 0.4], KNOTS, 1 + np.eye(2, 5))}
    sde = nvsde.SDE(x, curve(x), surface(t, x), time=t, x0=0, params=data)
    return [paths(target, sde), estimate(target, sde, sp.cos(x), 0.02, wrt=[curve])]


def adaptive(target):
    well = nvsde.SDE([x, y], [y - 30 * x**3, -200 * y], sp.eye(2), x0=[2, 0])
    return [
        paths(target, well, "stiff", rtol=1e-2),
        paths(target, models.duffing_van_der_pol, atol=1e-3),
    ]


def dense(target):
    state, weights = (
        sp.symbols("u:33", real=True),
        np.sin(np.arange(33**2)).reshape(33, 33).round(2),
    )
    drift = sp.Matrix(weights) * sp.Matrix(state).applyfunc(sp.tanh)
    return paths(target, nvsde.SDE(state, drift, sp.eye(33), x0=[0] * 33))


def derivatives(target):
    """By tangents, by the adjoint, and of the second order."""
    heston, price = models.heston, models.heston.state[0]
    call = sp.Max(price - 100, 0)
    return [
        estimate(target, heston, call, 0.3, wrt=w) for w in ([(price, price)], heston.parameters)
    ]


def path_payoffs(target):
    sde = nvsde.SDE(x, sp.sin(x), 1, x0=0)
    running = nvsde.integral(x**2) + nvsde.maximum(x) + nvsde.fixings(x, [0.5, 1]).mean()
    return estimate(target, sde, running * nvsde.survives(x > -1) + nvsde.exit_time(x < 1), 0.03)


def methods(target):
    sde, names = models.clark_cameron, ["mc", "qmc", "mlmc-gs-nv"]
    return [estimate(target, sde, sp.cos(sde.state[0]), 0.003, method=name) for name in names]


def sweeps(target):
    """With a start and a parameter for each path, and then on the noise that a seed gives."""
    module, values = nvsde.compile(models.merton, target=target), np.linspace(1, 2, 70)
    swept = paths(
        target, models.merton, x0=values[:, None], params={"lam": values}, save_at=[0, 0.3]
    )
    noise = module.noise(1, 16, 70, seed=1, first_step=3)
    return [swept, noise[0].tolist(), module.integrate(1, *noise).tolist()]


def matrices(target):
    """A matrix exponential, and a Cholesky factor whose entries are parameters."""
    state, (a, rho) = sp.symbols("u:6", real=True), sp.symbols("a rho", real=True)
    drift = sp.Matrix(6, 6, lambda i, j: a * ((i + 2 * j) % 5 - 2) / 4) * sp.Matrix(state)
    correlation = sp.Matrix(6, 6, lambda i, j: rho ** abs(i - j))
    given = {"x0": [1] * 6, "params": {a: 0.5, rho: 0.3}, "correlation": correlation}
    return paths(target, nvsde.SDE(state, drift, sp.eye(6), **given))


def rare_events(target):
    """By importance sampling."""
    sde = nvsde.SDE(x, sp.sin(x), 1 + sp.cos(x) / 3, x0=0)
    found = estimate(target, sde, sp.Max(x - 4, 0), 2e-7)
    assert found["devices"] == ["importance sampling"]
    return found


def strips(target):
    """Arrays of strikes, of dates and of barriers, and a NumPy function."""
    sde, level = nvsde.SDE(x, sp.sin(x), 1, x0=0), {"params": {y: np.linspace(0.1, 1, 12)}}
    payoffs = [sp.Max(x - y, 0), nvsde.at(x**2, y), nvsde.survives(x < y)]
    found = [estimate(target, sde, payoff, 0.02, **level) for payoff in payoffs]
    return [*found, estimate(target, sde, lambda states: states * [1, 2], 0.02)]


SAMPLES = {name: partial(scheme, name) for name in SCHEMES} | {
    each.__name__: each
    for each in (increments, boundaries, events, tables, adaptive, dense)
    + (derivatives, path_payoffs, methods, sweeps, matrices, rare_events, strips)
}
