from nvsde.estimators.control.relative import to_relative
from nvsde.estimators.result import Estimate, Gradient


def scripted(*runs):
    """A solver that gives these values, errors and verdicts in turn."""
    left = iter(enumerate(runs, 1))

    def solve(problem, tol):
        cost, (value, error, converged) = next(left)
        return Estimate(
            value, error, 0.0, converged, "qmc", cost, (), Gradient(), tol, 1, False, ()
        )

    return solve


def test_a_run_that_fails_does_not_replace_a_better_one():
    solve = scripted((10.0, 0.1, True), (1.0, 0.05, True), (7.0, float("inf"), False))
    found = to_relative(solve, None, 0, 0.01)
    assert (found.value, found.stderr, found.cost, found.converged) == (1.0, 0.05, 3, False)
    assert "looser tolerance" in found.warnings[0]


def test_a_run_that_falls_short_replaces_a_rougher_one():
    solve = scripted((10.0, 0.1, True), (1.0, 0.05, True), (1.01, 0.02, False))
    assert to_relative(solve, None, 0, 0.01).value == 1.01
