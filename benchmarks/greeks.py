"""Greeks for a desk: an autocallable's gamma to a tolerance, and the Jacobian of a Heston fit."""

import math
import time
from statistics import mean

import numpy as np
import nvsde

from examples.exact import heston_call

from .hard_problems import puts_on_five_dates, worst_of_note
from .timing import TARGETS, at_most, command_line, print_machine, print_table, reported

GAMMA, GAMMA_TOL = -0.0105, 5e-4  # of the note in its first asset: to 0.0002, by bumps of 2
ROUGH = {"v": 0.04, "kappa": 1.5, "theta": 0.04, "xi": 0.9, "rho": -0.7}
_RATE, _NUDGE = 0.02, 1e-4  # Heston's drift, and the bump of the closed form


def put_slopes(name, strikes, T, values):
    """The derivatives of undiscounted Heston puts, which by parity are those of the calls."""

    def calls(by):
        moved = values | {name: values[name] + by}
        return np.array([heston_call(K=K, T=T, r=_RATE, **moved) for K in strikes])

    return math.exp(_RATE * T) * (calls(_NUDGE) - calls(-_NUDGE)) / (2 * _NUDGE)


def warm_runs(problem, wrt, seeds):
    """An estimate for each seed, and the processor time of each. A first pass compiles."""

    def run(seed):
        began = time.process_time()
        asked = {"tol": problem.tol, "params": problem.params, "wrt": wrt, "seed": seed}
        found = nvsde.expectation(problem.sde, problem.payoff, problem.T, threads=1, **asked)
        return found, time.process_time() - began

    run(seeds)
    return zip(*map(run, range(seeds)), strict=True)


def gamma(seeds):
    note = worst_of_note()
    twice = (note.sde.state[0],) * 2
    found, times = warm_runs(note, {twice: GAMMA_TOL}, seeds)
    misses = np.array([(each.gradient[twice].value - GAMMA) / GAMMA_TOL for each in found])
    return [
        at_most(f"the note's gamma: the worst of {seeds} seeds", abs(misses).max(), 4, " tol"),
        reported("its root mean square error", f"{np.sqrt(np.mean(misses**2)):.2f} tol"),
        at_most("the runs that did not converge", sum(not x.converged for x in found), 0, ""),
        at_most(f"its longest time, with the price to {note.tol}", max(times), 0.5, " s"),
        reported("its mean time", f"{mean(times):.2f} s"),
    ]


def jacobian(seeds):
    puts = puts_on_five_dates()
    strikes, dates, *_ = puts.params.values()
    _, alone = warm_runs(puts, None, seeds)
    found, times = warm_runs(puts, list(ROUGH), seeds)
    rows = [
        at_most("35 Heston puts and their Jacobian, over the puts", mean(times) / mean(alone), 5),
        reported("the two mean times", f"{mean(times):.2f} s, {mean(alone):.2f} s"),
    ]
    for name in ROUGH:
        pairs = zip(strikes, dates.flat, strict=True)
        truth = np.array([put_slopes(name, row, T, ROUGH) for row, T in pairs])
        slopes = [each.gradient[name] for each in found]
        errors = np.array([slope.value - truth for slope in slopes])
        share = (np.sqrt(np.mean(errors**2, 0)).max(1) / abs(truth).max(1)).max()
        bars = abs(errors / [slope.stderr + slope.bias for slope in slopes]).max()
        measure = f"in {name}: the worst error, of its date's largest slope; and in error bars"
        rows.append(reported(measure, f"{share:.1%}; {bars:.1f}"))
    return rows


def main():
    quick = command_line(__doc__).parse_args().quick
    print_machine(quick)
    print_table(TARGETS, [*gamma(4 if quick else 50), *jacobian(2 if quick else 8)])


if __name__ == "__main__":
    main()
