"""Random problems have Numba's answers on the other targets, and a difference would be seen."""

import pytest
from nvsde.native.text import backend

from benchmarks.random_problems import targets
from benchmarks.random_problems.__main__ import main
from benchmarks.random_problems.path_problems import path_problem

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    "arguments",
    [
        "--target c --paths --first 100 --count 2",
        "--target c --first 100 --count 2 --budget 1e7",
        "--target cuda --paths --first 105 --count 5",
        "--target cuda --first 103 --count 3 --budget 1e7",
        "--target cuda --arrays --first 100 --count 2 --budget 1e6",
        "--target file --paths --first 110 --count 10",
    ],
)
def test_random_problems_have_the_same_bits(arguments, gpu, capsys):
    assert main(arguments.split()) == 0
    assert "same bits" in capsys.readouterr().out


def test_a_multiply_add_that_is_not_fused_is_noticed(monkeypatch):
    def unfused(self, name, kind, shape, *x, fused=backend.CBackend.instruction):
        if name != "fma":
            return fused(self, name, kind, shape, *x)
        return self.binary("+", kind, self.binary("*", kind, *x[:2]), x[2])

    monkeypatch.setattr(backend.CBackend, "instruction", unfused)
    problem = next(x for x in map(path_problem, range(99)) if x.stepping == "fixed")
    assert targets.attempt(problem, "file").verdict == "OTHER BITS"
