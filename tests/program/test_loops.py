"""Loops in the place of repeated formulas give the same numbers."""

import numpy as np
import nvsde
import pytest
import sympy as sp
from nvsde.compiler.driver import module_source
from nvsde.emit.cache import module_from
from nvsde.emit.functions import globals_for
from nvsde.emit.printer import Printer
from nvsde.program import loops
from nvsde.program.graph import Graph, LoopLevel, override
from nvsde.program.schedule import schedule
from scipy.stats import norm

x, t, a = sp.symbols("x t a", real=True)
PYTHON = {
    "sin": np.sin,
    "override": lambda condition, rare, usual: rare() if condition else usual,
    "each_of": lambda formula, *columns: list(map(formula, *columns)),
    "sum_of": lambda formula, *columns: sum(map(formula, *columns)),
}


def layered(seed, inputs, sin, choose):
    """Layers of ten similar formulas, joined by random links, sums and rare branches."""
    random, values = np.random.default_rng(seed), list(inputs)
    for _ in range(4):
        links, weights = (
            random.integers(len(values), size=(10, 2)),
            random.uniform(1, 2, 10).tolist(),
        )
        rows = zip(links, weights, strict=True)
        layer = [sin(w * sin(values[i] + w) * values[j] - 2 * w) * values[0] for (i, j), w in rows]
        total = values[1]
        for k, each in enumerate(layer):
            term = sin(weights[k] * sin(each + weights[k]))
            total = total - term if seed % 2 else total + term
        i, j = random.integers(10, size=2)
        layer[i], layer[j] = choose(values[0] < values[2], [total, sin(layer[i])], layer[:2])
        values = [*values[:3], *layer, *[total] * (seed % 3)]
    return values


@pytest.mark.parametrize("seed", range(12))
def test_a_rolled_schedule_computes_the_same(seed, monkeypatch):
    for name in ("_WORTH_A_SUM", "_WORTH_A_LOOP", "_LONG_SCHEDULE"):
        monkeypatch.setattr(loops, name, -100)
    monkeypatch.setattr(loops, "_FEWEST", 3)
    graph, module = Graph(), globals_for([], {})
    inputs = {graph.input("", LoopLevel.STATE): name for name in "uvw"}

    def choose(condition, rare, usual):
        return override(condition, dict(enumerate(rare)), dict(enumerate(usual))).values()

    roots = layered(seed, inputs, lambda node: node.under("sin"), choose)
    printer = Printer(module, module.names, inputs)
    results = printer.run(schedule(roots, inputs))
    source = "\n".join([*printer.lines, f"found = [{', '.join(results)}]"])
    assert "each_of" in source and "sum_of" in source
    for point in ([0.3, -1.1, 0.8], [0.9, 0.4, -0.2]):
        exec(source, scope := PYTHON | dict(zip("uvw", point, strict=True)))
        expected = layered(seed, point, np.sin, lambda c, rare, usual: rare if c else usual)
        assert scope["found"] == pytest.approx(expected, rel=1e-10)


def test_a_long_sum_is_one_loop_and_keeps_its_value():
    drift = sum(sp.sin(k * x + a * t) / k**2 for k in range(2, 40))
    source = module_source(nvsde.SDE(x, drift, 0, time=t, params={a: 0.5}), "euler", "auto")
    step = source[source.index("def advance") : source.index("def finish")]
    assert step.count("sin(") == 1
    k, starts = np.arange(2, 40)[:, None], np.linspace(-1, 1, 8)
    ends = module_from("long_sum", source).simulate(1e-3, 1, 8, x0=starts[:, None], seed=1)
    assert ends[:, 0] == pytest.approx(
        starts + 1e-3 * (np.sin(k * starts) / k**2).sum(0), abs=1e-15
    )


@pytest.mark.slow
def test_long_formulas_on_dates_have_their_values_and_derivatives():
    walk, k = nvsde.SDE(x, a + 1e-9 * sp.sin(x), 1, x0=0, time=t, params={a: 0.2}), np.arange(2, 30)
    formula = sum(sp.cos(j * x / 10 + t) / j for j in k.tolist())
    dates = np.array([0, 0.3, 0.35, 1])
    payoffs = [nvsde.at(formula, date) + x for date in dates]
    found = nvsde.expectation(walk, payoffs, 1, tol=1e-3, wrt=[a], seed=1)
    d = dates[:, None]
    waves = np.exp(1j * (0.02 * k + 1) * d) * norm.pdf(k / 10 * np.sqrt(d)) / norm.pdf(0) / k
    assert found.value == pytest.approx(waves.real.sum(1) + 0.2, abs=4e-3)
    assert found.gradient[a].value == pytest.approx(1 - (waves.imag * k * d / 10).sum(1), abs=0.02)
