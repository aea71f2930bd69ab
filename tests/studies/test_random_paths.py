"""A slice of `python -m benchmarks.random_problems --paths`: no paths are silently wrong."""

from itertools import count, islice

from benchmarks.random_problems.path_outcomes import attempt, targets_met
from benchmarks.random_problems.path_problems import path_problem, stepping_of

CHOSEN = {  # how many of each: few models, since compiling takes the time
    ("ornstein-uhlenbeck", "fixed"): 2,
    ("shot-noise", "fixed"): 1,
    ("shot-noise", "auto"): 1,
    ("ageing", "adaptive"): 3,
    ("square-root", "stiff"): 1,
}


def test_the_first_random_paths_meet_the_targets():
    outcomes = [
        attempt(path_problem(number), patience=0.5)
        for kind, many in CHOSEN.items()
        for number in islice((n for n in count() if stepping_of(n) == kind), many)
    ]
    assert targets_met(outcomes), "\n".join(str(o) for o in outcomes if o.notable)
