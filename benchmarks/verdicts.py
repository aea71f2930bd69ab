"""How often commutativity is undecided on random models whose answer is known by construction.

Two fields that commute, or do not, are built from random formulas with kinks. A change of
coordinates then hides that. The exit code is 1 if a verdict is wrong, or if 1% are undecided.
"""

import argparse
import sys
from collections import Counter
from random import Random

import nvsde
import sympy as sp

x, y = sp.symbols("x y", real=True)
SMOOTH = [
    *(sp.sin, sp.cos, sp.exp, sp.sinh, sp.tanh, sp.atan),
    *(lambda e: e**2, lambda e: e**3 - e, lambda e: sp.sqrt(1 + e**2), lambda e: sp.log(1 + e**2)),
]
KINKED = [
    abs,
    lambda e: sp.Max(e, sp.Rational(1, 3)),
    lambda e: sp.Piecewise((e, e < sp.S.Half), (2 * e - sp.S.Half, True)),
    lambda e: sp.Piecewise((e**2, e < sp.S.Half), (sp.Rational(1, 4), True)),
]


def formula(dice, e):
    """It is continuous, positive and not constant."""
    for _ in range(dice.randint(1, 2)):
        e = dice.choice(SMOOTH)(e - dice.choice([0, 1]))
    return 2 + dice.choice(KINKED)(e) ** 2 if dice.random() < 0.5 else 2 + e**2


def model(number):
    """With whether its fields commute."""
    dice = Random(number)
    f, g, commutes = formula(dice, x), formula(dice, y), dice.random() < 0.6
    first, second = dice.choice([([f, 0], [0, g]), ([1, g], [0, g]), ([f, g], [f, -g])])
    if not commutes:
        second = [second[0], second[1] * (1 + x**2 / dice.choice([1, 1000]))]
    fields, shear = sp.Matrix([first, second]).T, dice.choice([0, 1, -2]) * dice.choice(SMOOTH)(y)
    moved = sp.Matrix([x + shear, y]).jacobian([x, y]) * fields
    return nvsde.SDE([x, y], [0, 0], moved.xreplace({x: x - shear})), commutes


def outcome(number):
    sde, commutes = model(number)
    holds = nvsde.analyze(sde).commutativity.holds
    return "undecided" if holds is None else "right" if holds == commutes else "WRONG"


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--count", type=int, default=300)
    options, counts = parser.parse_args(), Counter()
    for number in range(options.first, options.first + options.count):
        counts[found := outcome(number)] += 1
        if found != "right":
            sde, _ = model(number)
            print(number, found, nvsde.analyze(sde).commutativity.reason[-200:], flush=True)
    print(dict(counts))
    return int(counts["WRONG"] > 0 or counts["undecided"] >= options.count / 100)


if __name__ == "__main__":
    sys.exit(main())
