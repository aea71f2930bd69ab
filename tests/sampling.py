"""Sampling on a given grid, without the controller."""

from nvsde.estimators.planning.budget import WorkBudget
from nvsde.estimators.planning.drawing import draw
from nvsde.estimators.planning.run import Call, Run
from nvsde.estimators.problem.arguments import read_problem
from nvsde.estimators.problem.compiled import Attempt, CompiledProblem
from nvsde.estimators.sampling.pool import Pool
from nvsde.output.progress import Bar


def run_for(sde, payoff, schemes, seed, T=1, params=None):
    problem = read_problem(sde, payoff, T, None, params, None)
    call = Call("mc", schemes[0], 0, seed, Pool(1, None), WorkBudget(None, Bar(False)))
    return Run.of(call, CompiledProblem(problem, Attempt(schemes)), tol=1)


def grown(run, sample, count):
    assert draw(run, {sample: count}) is None
    return sample
