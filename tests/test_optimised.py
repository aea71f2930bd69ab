"""Users' kernels go through LLVM's optimiser. The slow tests' do too, and it changes no bit.

So what the quick tests show of kernels that skip it holds for the user's as well.
"""

import json
import os
import subprocess
import sys
from functools import partial
from pathlib import Path

import numba
import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde import models
from nvsde.schemes.catalogue import SCHEMES

pytestmark = pytest.mark.slow

x, y, t = sp.symbols("x y t", real=True)
KNOTS = [-2.0, -0.5, 0.0, 0.7, 2.0]


def test_slow_tests_run_with_the_optimiser():
    @numba.njit(numba.int64())
    def total():
        so_far = 0
        for k in range(1000):
            so_far += k
        return so_far

    assert numba.config.OPT == 3
    assert "499500" in total.inspect_llvm(())  # the loop has been folded


def paths(sde, scheme="nv", count=70, **options):
    """Two full vectors of paths and a part of one, unless `count` says otherwise."""
    return nvsde.compile(sde, scheme=scheme).simulate(1, 16, count, seed=1, **options).tolist()


def estimate(sde, payoff, tol, **options):
    return nvsde.expectation(sde, payoff, 1, tol=tol, seed=1, **options).to_dict()


def scheme(name):
    """No flow has a closed form. One driver's noise commutes, as strang32 needs."""
    noise = [[sp.cos(y), sp.tanh(x)], [sp.sin(x) / 2, 1]]
    noise = [row[:1] for row in noise] if name == "strang32" else noise
    return paths(nvsde.SDE([x, y], [sp.sin(y) - x**3, sp.exp(-(x**2))], noise, x0=[1, 0]), name)


def increments():
    kinds = [{"increments": "normal32"}, {"increments": "three_point", "eta": "alternate"}]
    return [paths(models.heston, **kind) for kind in [*kinds, {"count": 1}]]


def boundaries():
    walled = nvsde.SDE(x, -x, 1, x0=0.1, domain={x: (0, 1)}, boundary={x: "reflect"})
    return [paths(models.cir, params={"sigma": 2}), paths(models.wright_fisher), paths(walled)]


def events():
    kinds = [{"rate": 1 + x**2}, {"when": x > 0.5}, {"at": [0.3, 0.8]}]
    resets = [nvsde.event({x: x / 4, y: y + 1}, **kind) for kind in kinds]
    sde = nvsde.SDE([x, y], [y - x, -y], sp.eye(2), x0=[0, 0], events=resets)
    return [paths(sde), paths(models.gene_network), estimate(sde, sp.cos(y), 0.03)]


def tables():
    curve, surface = nvsde.table("curve"), nvsde.table("surface", ("previous", "linear"))
    data = {curve: (KNOTS, -np.sin(KNOTS)), surface: ([0, 0.4], KNOTS, 1 + np.eye(2, 5))}
    sde = nvsde.SDE(x, curve(x), surface(t, x), time=t, x0=0, params=data)
    return [paths(sde), estimate(sde, sp.cos(x), 0.02, wrt=[curve])]


def adaptive():
    well = nvsde.SDE([x, y], [y - 30 * x**3, -200 * y], sp.eye(2), x0=[2, 0])
    return [paths(well, "stiff", rtol=1e-2), paths(models.duffing_van_der_pol, atol=1e-3)]


def dense():
    state, weights = (
        sp.symbols("u:33", real=True),
        np.sin(np.arange(33**2)).reshape(33, 33).round(2),
    )
    drift = sp.Matrix(weights) * sp.Matrix(state).applyfunc(sp.tanh)
    return paths(nvsde.SDE(state, drift, sp.eye(33), x0=[0] * 33))


def derivatives():
    """By tangents, by the adjoint, and of the second order."""
    heston, price = models.heston, models.heston.state[0]
    call = sp.Max(price - 100, 0)
    return [estimate(heston, call, 0.3, wrt=w) for w in ([(price, price)], heston.parameters)]


def path_payoffs():
    sde = nvsde.SDE(x, sp.sin(x), 1, x0=0)
    running = nvsde.integral(x**2) + nvsde.maximum(x) + nvsde.fixings(x, [0.5, 1]).mean()
    return estimate(sde, running * nvsde.survives(x > -1) + nvsde.exit_time(x < 1), 0.03)


def methods():
    sde, names = models.clark_cameron, ["mc", "qmc", "mlmc-gs-nv"]
    return [estimate(sde, sp.cos(sde.state[0]), 0.003, method=name) for name in names]


SAMPLES = {name: partial(scheme, name) for name in SCHEMES} | {
    each.__name__: each
    for each in (increments, boundaries, events, tables, adaptive, dense)
    + (derivatives, path_payoffs, methods)
}


@pytest.mark.parametrize("kind", SAMPLES)
def test_a_kernel_has_the_same_bits_without_the_optimiser(kind):
    code = f"import json, tests.test_optimised as t; print(json.dumps(t.SAMPLES[{kind!r}]()))"
    child = subprocess.run(
        [sys.executable, "-c", code],
        cwd=Path(__file__).parents[1],
        env=os.environ | {"NUMBA_OPT": "0"},
        stdout=subprocess.PIPE,
        check=True,
    )
    assert json.loads(child.stdout) == SAMPLES[kind]()
