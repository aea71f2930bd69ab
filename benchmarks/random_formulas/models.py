"""From a number to a model whose indices, sums and guards are random, and to data of any size."""

from random import Random
from typing import NamedTuple

import numpy as np
import nvsde
import scipy.sparse
import sympy as sp

n, m = sp.symbols("n m", integer=True, positive=True)
i, j, *SUMMED = sp.symbols("i j k l p q r", integer=True)
t, c, y = sp.symbols("t c y", real=True)
u, v, z, a = (sp.IndexedBase(name, shape=(n,)) for name in "uvza")
f, C = (sp.IndexedBase(name, shape=(n, m)) for name in "fC")
A, B = (sp.IndexedBase(name, shape=(n, n)) for name in "AB")  # A is sparse
near = sp.IndexedBase("near", shape=(n, 2), integer=True)
dW, dZ = nvsde.wiener("dW dZ", shape=(n,))
dF, dG, dB = nvsde.wiener("dF", shape=(m,)), nvsde.wiener("dG", shape=(n, m)), nvsde.wiener("dB")

PARAMETERS = (c, a, A, B, C, near)
DRIVERS = (dB, dF, dG, dW, dZ)  # in the order of their names
SMOOTH = [
    *(sp.sin, sp.cos, sp.tanh, lambda e: e**2 / 2, lambda e: 1 / (1 + e**2)),
    *(lambda e: sp.sqrt(1 + e**2), lambda e: sp.exp(-(e**2))),
]
KINKED = [
    lambda e: abs(e - sp.Rational(3, 7)),
    lambda e: sp.Max(e, sp.Rational(3, 7)),
    lambda e: sp.Piecewise((e, e < sp.Rational(3, 7)), (2 * e - sp.Rational(3, 7), True)),
]


class RandomModel(NamedTuple):
    equations: dict  # a key for some entries comes before the key for all
    events: list
    payoff: sp.Expr

    @property
    def sde(self):
        return nvsde.SDE.from_equations(self.equations, time=t, events=self.events)

    @property
    def variables(self):
        return list(dict.fromkeys(getattr(key, "base", key) for key in self.equations))

    def among(self, symbols):
        """Those of the symbols or arrays that the equations or the events hold."""
        events = [e for each in self.events for e in (each.when, *each.new_values) if e is not None]
        formulas = sp.Tuple(*self.equations.values(), *events)
        return [x for x in symbols if formulas.has(x)]


class _Writer:
    """Draws formulas. `bound` pairs each index in scope with the size of its axis."""

    def __init__(self, dice, variables):
        self.dice, self.variables = dice, variables

    def pick(self, *choices):
        """The result of one of the functions."""
        return self.dice.choice(choices)()

    def index(self, size, bound):
        """A formula in the indices that lies on an axis of this size."""
        if not (own := [x for x, axis in bound if axis == size]):
            return self.dice.choice([0, size - 1, *(x % size for x, _ in bound)])
        x = own[-1] if self.dice.random() < 0.6 else self.dice.choice(own)
        if self.dice.random() < 0.55:
            return x
        other, shift = self.dice.choice(own), self.dice.choice([-2, -1, 1, 1, 3])
        return self.dice.choice(
            [
                *((x + shift) % size, (x + shift) % size, (x + self.dice.choice(bound)[0]) % size),
                *(size - 1 - x, sp.Min(x + 1, size - 1), sp.Max(x - 1, 0), sp.floor(x / 2)),
                *(abs(x - other), sp.Min(x, other), (shift * x) % size, 0, size - 1),
                sp.Piecewise((x + 1, x < size - 1), (0, True)),
                near[x, shift % 2] if size == n else sp.ceiling(x / 2),
            ]
        )

    def entry(self, array, bound):
        shape = getattr(array, "shape", ())
        return array[tuple(self.index(size, bound) for size in shape)] if shape else array

    def leaf(self, bound, reads):
        if reads and self.dice.random() < 0.75:
            x = self.dice.choice(reads)
            x = x if isinstance(x, sp.Indexed) else self.entry(x, bound)
            return self.dice.choice([sp.re, sp.im, lambda e: abs(e) ** 2])(x) if x.has(z) else x
        places = [(x + 1) / size for x, size in bound]
        return self.dice.choice([c, t, *(self.entry(x, bound) for x in (a, a, B, C)), *places])

    def formula(self, depth, bound, reads):
        """A real formula that reads only these variables, or these entries of them."""
        if depth == 0:
            return self.leaf(bound, reads)

        def inner():
            return self.formula(self.dice.randrange(depth), bound, reads)

        return self.pick(
            lambda: self.dice.choice(SMOOTH * 2 + KINKED)(inner()),
            lambda: sp.sin(inner() - self.leaf(bound, reads)),
            lambda: inner() * inner(),
            lambda: inner() - inner() / 2,
            lambda: self.guarded(inner, bound, reads),
            *[lambda: self.joined(depth, bound, reads)] * 3,
        )

    def guarded(self, inner, bound, reads):
        """A choice by the indices, one of whose pieces may lie outside its array elsewhere."""
        if not bound:
            return inner()
        (x, size), other = self.dice.choice(bound), self.dice.choice(bound)[0]
        if size == n and u in reads and self.dice.random() < 0.5:
            shift, inside = self.dice.choice([(1, x < n - 1), (-1, x > 0), (2, x + 2 < n)])
            return sp.Piecewise((u[x + shift] * inner(), inside), (0, True))
        where = self.dice.choice([sp.Eq(x, other), sp.Eq(x % 2, 0), x < other, 2 * x >= size])
        return sp.Piecewise((self.dice.choice([0, inner()]), where), (inner(), True))

    def joined(self, depth, bound, reads, driver=None):
        """A sum, product or extreme. With a driver, it is a sum that is linear in that."""
        k = next(x for x in SUMMED if not any(e.has(x) for e, _ in bound))
        size = driver.shape[0] if driver else self.dice.choice([n, n, n, m])
        own = [x for x, axis in bound if axis == size]
        limits, place = [(0, size - 1)] * 6 + [(1, size - 1)], k
        if own:
            x = self.dice.choice(own)
            limits += [(0, x), (0, x - 1), (x + 1, size - 1), (x, size - 1), (-1, 1)]
            limits.append((sp.Max(x - 1, 0), sp.Min(x + 1, size - 1)))
        low, high = self.dice.choice(limits)
        if low == -1:
            place = (x + k) % size
        within = [*bound, (place, size)]
        term = self.formula(depth - 1, within, reads)
        row = self.index(n, bound)
        if self.dice.random() < 0.6:
            links = [A[row, place], A[row, place], A[place, row], B[row, place]]
            term *= self.dice.choice(links) if size == n else C[row, place]
        if driver:
            return sp.Sum(term * self.entry(driver, within), (k, low, high)) / size
        if low == 0 and high == size - 1 and (kind := self.dice.random()) < 0.3:
            if kind < 0.1:
                return sp.Product(1 + sp.sin(term) / (2 * size), (k, low, high))
            return (nvsde.largest if kind < 0.2 else nvsde.smallest)(term, (k, low, high))
        return sp.Sum(term, (k, low, high)) / size

    def noise(self, key, bound):
        """One term. It often reads few variables, so that fields commute or only just fail to."""
        others = [x for x in self.variables if not key.has(x)]
        reads = self.dice.choice([[], [key], [key], others, self.variables, self.variables])
        driver = self.dice.choice([dW, dW, dW, dZ, dB, dF, dG if len(bound) == 2 else dW])
        size = self.formula(self.dice.randrange(3), bound, reads)
        if driver is not dB and self.dice.random() < 0.3:
            return size * self.joined(1, bound, self.dice.choice([[], [], reads]), driver)
        return size * self.entry(driver, bound)

    def side(self, key, bound):
        def part():
            drift = self.formula(self.dice.randint(1, 3), bound, self.variables)
            terms = self.dice.choice([1, 1, 2] if key.has(u) else [0, 0, 1])
            return drift * nvsde.dt + sum(self.noise(key, bound) for _ in range(terms)) / 2

        if not key.has(z):
            return part()
        turn = sp.I * self.entry(z, bound) * sp.conjugate(self.entry(z, bound)) + sp.I * key
        return part() + turn * self.dice.choice([nvsde.dt, self.entry(dZ, bound)]) / 2

    def event(self):
        """A family of thresholds that each reset their own entry, or a change on a date."""
        row, both = [(i, n)], [(i, n), (j, n)]
        if self.dice.random() < 0.3:
            return nvsde.event({u[i]: sp.sin(self.formula(2, row, self.variables))}, at=[0.25])
        link = self.dice.choice([A[j, i], A[i, j], B[j, i], 1])
        kick = link * sp.tanh(self.formula(1, both, self.variables)) / (4 * n)
        target = v[j] if v in self.variables and self.dice.random() < 0.5 else u[j]
        return nvsde.event({u[i]: -a[i] / 2, target: target + kick}, when=u[i] > 0.8)


def random_model(number, with_events=False):
    """Model `number`, which depends on nothing else."""
    dice = Random(number)
    variables = [u, *dice.choice([[], [], [v], [v], [y], [f], [z]])]
    write, equations = _Writer(dice, variables), {}
    if dice.random() < 0.15:
        edge = u[dice.choice([0, n - 1])]
        equations[edge] = write.side(edge, [])
    for x in variables:
        bound = list(zip((i, j), getattr(x, "shape", ()), strict=False))
        key = x[tuple(index for index, _ in bound)] if bound else x
        equations[key] = write.side(key, bound)
    if not sp.Tuple(*equations.values()).has(*DRIVERS):  # its terms happened to vanish
        equations[u[i]] += dW[i]
    payoff = write.joined(2, [], variables) + sp.Sum(sp.sin(u[i] + i), (i, 0, n - 1))
    return RandomModel(equations, [write.event()] * with_events, payoff)


def shape_of(array, values):
    sizes = {n: values[n], m: values[m]}
    return tuple(int(sp.S(size).xreplace(sizes)) for size in getattr(array, "shape", ()))


def random_data(seed, rows, columns, filled=0.35):
    """The sizes, and values for every variable and parameter. So much of A is `filled`."""
    generator, values = np.random.default_rng([seed, rows, columns]), {n: rows, m: columns}
    for x in (u, v, y, f, z, c, a, A, B, C):
        values[x] = generator.uniform(-1, 1, shape_of(x, values))
    values[z] = values[z] + 1j * generator.uniform(-1, 1, rows)
    values[A] = scipy.sparse.csr_array(values[A] * (generator.random((rows, rows)) < filled))
    return values | {near: generator.integers(rows, size=(rows, 2))}
