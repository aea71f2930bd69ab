"""What many derivatives cost: beside the price on the same paths, and beside `jax.grad`."""

import math
import os
import tempfile

import numpy as np
import nvsde
import sympy as sp
from nvsde.estimators.planning.budget import WorkBudget
from nvsde.estimators.planning.drawing import draw
from nvsde.estimators.planning.mesh import Mesh
from nvsde.estimators.planning.plan import Plan
from nvsde.estimators.planning.run import Call, Family, Run
from nvsde.estimators.problem.arguments import read_problem
from nvsde.estimators.problem.compiled import Attempt, CompiledProblem
from nvsde.estimators.problem.differences import differences_for
from nvsde.estimators.sampling.design import ONE_WALK
from nvsde.estimators.sampling.pool import Pool
from nvsde.output.progress import Bar

from .timing import (
    TARGETS,
    at_least,
    at_most,
    check,
    command_line,
    print_machine,
    print_table,
    race,
    reported,
    timed,
)

S, t = sp.Symbol("S", positive=True), sp.Symbol("t", real=True)
CALL, LEVEL, NODES = sp.Max(S - 100, 0), 6, 25  # 64 steps; a rate and a noise for each node


def sampling(sde, payoff, wrt, paths, scheme="nv", params=None):
    """A function that walks a seed's pseudo-random paths on one grid, and gives their sample."""
    problem = read_problem(sde, payoff, 1, None, params, wrt)
    compiled = CompiledProblem(problem, Attempt((scheme,), problem.variables))
    assert not compiled.bumped
    plan = Plan(Mesh.between([0, 1]), differences_for(compiled, {}))

    def walk(seed):
        call = Call("mc", scheme, seed, 1, Pool(1, None), WorkBudget(None, Bar(False)))
        run = Run(call, compiled, 1, math.inf, plan)
        sample = run.sample(ONE_WALK, LEVEL, Family.RANDOM)
        assert draw(run, {sample: paths}) is None
        return sample

    return walk


def surface(name, knots):
    """A new name compiles anew."""
    vol, times, levels = nvsde.table(name), np.linspace(0, 1, knots), np.linspace(10, 400, knots)
    values = 0.2 + 0.05 * np.outer(1 + times, np.tanh(1 - levels / 100))
    return nvsde.SDE(
        S, 0, vol(t, S) * S, x0=100, time=t, params={vol: (times, levels, values)}
    ), vol


def in_a_surface(paths, rounds):
    rows, (sde, vol) = [], surface("vol", 20)
    for scheme in ("nv", "euler"):
        # Every path stays within the knots, or NV's derivative would not be pathwise.
        runs = {k: sampling(sde, CALL, wrt, paths, scheme) for k, wrt in enumerate(([], [vol]))}
        price, both = race(runs, rounds).values()
        rows.append(
            at_most(f"400 derivatives and the price, over the price, {scheme}", both.over(price), 5)
        )
    compiling = {}
    for knots in (2, 20):
        sde, vol = surface(f"vol{knots}", knots)
        compiling[knots], _ = timed(lambda sde=sde, vol=vol: sampling(sde, CALL, [vol], 32)(1))
    return [
        *rows,
        at_most("compiling 400 derivatives, over 4", compiling[20] / compiling[2], 2),
        reported("compiling 400 derivatives", f"{compiling[20]:.1f} s"),
    ]


def ring():
    """Nodes that relax, feel their neighbour through a tanh, and have their own noise."""
    x, rates, noises = (sp.symbols(f"{name}:{NODES}", real=True) for name in "xab")
    drift = [sp.tanh(x[i - 1]) - rates[i] * x[i] for i in range(NODES)]
    values = np.concatenate([np.linspace(0.5, 2, NODES), np.linspace(0.2, 0.6, NODES)])
    params = dict(zip(rates + noises, values, strict=True))
    sde = nvsde.SDE(x, drift, sp.diag(*noises), x0=[0.5] * NODES, params=params)
    return sde, sum(each**2 for each in x), params


def by_jax(values, paths):
    """Euler's steps in a scan, on one core: with the drawing of its normals, and without."""
    os.environ["XLA_FLAGS"] = "--xla_cpu_multi_thread_eigen=false intra_op_parallelism_threads=1"
    import jax
    import jax.numpy as jnp

    jax.config.update("jax_enable_x64", True)
    h, key = 2.0**-LEVEL, jax.random.key
    draw = jax.jit(lambda seed: jax.random.normal(key(seed), (2**LEVEL, paths, NODES)) * h**0.5)

    def mean(p, dW):
        def step(x, w):
            return x + h * (jnp.tanh(jnp.roll(x, 1, 1)) - p[:NODES] * x) + p[NODES:] * w, None

        return (jax.lax.scan(step, jnp.full((paths, NODES), 0.5), dW)[0] ** 2).sum(1).mean()

    gradient, drawn = jax.jit(jax.grad(mean)), draw(1)
    return {
        "jax": lambda seed: np.asarray(gradient(values, draw(seed))),
        "jax on given noise": lambda _: np.asarray(gradient(values, drawn)),
    }


def in_parameters(paths, rounds):
    sde, payoff, params = ring()
    compiling, ours = timed(
        lambda: (run := sampling(sde, payoff, [*params], paths, "euler"), run(1))[0]
    )
    runs = {
        "price": sampling(sde, payoff, [], paths, "euler"),
        "nvsde": ours,
    }
    found = race(runs, rounds)  # apart, as JAX frees its memory while the next contender runs
    found |= race(by_jax(np.array([*params.values()]), paths), rounds)
    sample = found["nvsde"].answer
    for k, theirs in enumerate(found["jax"].answer, 1):
        check(f"derivative {k}", sample.mean()[k], theirs, 2**0.5 * sample.stderr()[k])
    price, ours, theirs, given = found.values()
    return [
        at_least("50 derivatives: jax.grad over nvsde, both drawing noise", theirs.over(ours), 5),
        reported("the same, if only nvsde has to draw it", given.over(ours)),
        reported("50 derivatives and the price, over the price", ours.over(price)),
        reported("the first run with 50 derivatives", f"{compiling:.1f} s"),
    ]


def main():
    quick = command_line(__doc__).parse_args().quick
    os.environ["NVSDE_CACHE_DIR"] = tempfile.mkdtemp()
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    print_machine(quick, "jax")
    paths, rounds = (1024, 1) if quick else (16_384, 5)
    print_table(TARGETS, [*in_a_surface(4 * paths, rounds), *in_parameters(paths, rounds)])


if __name__ == "__main__":
    main()
