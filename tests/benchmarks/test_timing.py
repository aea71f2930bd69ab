"""A race reports typical times, and a benchmark saves a figure only when it is asked to."""

import re
from types import SimpleNamespace

import matplotlib.pyplot as plt
import pytest
from matplotlib.figure import Figure

from benchmarks import cost_curves, timing


def test_contenders_take_turns_with_a_new_seed_in_each_round():
    calls = []
    timing.race({name: lambda seed, name=name: calls.append((name, seed)) for name in "ab"}, 2)
    assert calls == [("a", 1), ("b", 1), ("a", 2), ("b", 2), ("a", 3), ("b", 3)]


def test_a_ratio_is_of_mean_times_without_the_warm_up_and_shows_its_spread(monkeypatch):
    seconds = {"slow": {1: 100, 2: 4, 3: 20}, "fast": {1: 50, 2: 1, 3: 2}}
    monkeypatch.setattr(timing, "timed", lambda run: (run(), None))
    slow, fast = timing.race({name: each.get for name, each in seconds.items()}, 2).values()
    assert (slow.first, slow.mean, fast.mean) == (100, 12, 1.5)
    assert str(slow.over(fast)) == "8.00× (4.00 to 10.0)"
    assert timing.at_least("speed", slow.over(fast), 9)[-1] == timing.met(False)


@pytest.fixture
def instant_cases(monkeypatch):
    """Cases whose cost is 1/tol², with nothing to compile or sample."""

    def estimate(tol, **options):
        return SimpleNamespace(tol=tol, cost=tol**-2, converged=True)

    case = SimpleNamespace(tol=0.01, estimate=estimate)
    monkeypatch.setattr(cost_curves, "CASES", dict.fromkeys(cost_curves.CASES, case))
    yield
    plt.close("all")


def figures_option(*arguments):
    parser = timing.command_line(None)
    timing.add_figures_option(parser)
    return parser.parse_args(arguments).figures


def test_a_full_run_saves_no_figure_by_default(instant_cases, monkeypatch):
    saved = []
    monkeypatch.setattr(Figure, "savefig", lambda _, path, **options: saved.append(path))
    cost_curves.cost_against_tolerance(False, figures_option())
    assert saved == []


def test_a_figure_goes_to_the_folder_that_was_named(instant_cases, tmp_path):
    cost_curves.cost_against_tolerance(False, figures_option("--figures", str(tmp_path / "new")))
    (path,) = (tmp_path / "new").iterdir()
    assert path.name == "cost.png"
    assert path.read_bytes().startswith(b"\x89PNG")


def test_no_benchmark_saves_a_figure_itself_or_builds_a_path_into_the_tree():
    """By their source, since most need libraries that the tests do not install."""
    writes = re.compile(r"""savefig|ROOT\s*/|["']docs["'/]""")
    files = (timing.ROOT / "benchmarks").rglob("*.py")
    assert [path.name for path in files if writes.search(path.read_text("utf-8"))] == ["timing.py"]
