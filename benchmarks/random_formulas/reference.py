"""A model with arrays, written out in numbers by NumPy alone. Its derivatives are differences."""

import functools
import math

import numpy as np
import sympy as sp
from nvsde import dt

from .models import DRIVERS, i, j, shape_of, t

_BUMP = 1e-6  # central differences then err by about 1e-10
_POINT = "point"  # the index along the first axis of an array that has one axis too many


def _folded(function):
    return lambda *args: functools.reduce(function, args)


_FUNCTIONS = {
    **{sp.Add: _folded(np.add), sp.Mul: _folded(np.multiply), sp.Mod: np.mod},
    **{sp.Pow: lambda base, exponent: (1.0 * base) ** exponent, sp.Abs: np.abs},
    **{sp.Max: _folded(np.maximum), sp.Min: _folded(np.minimum), sp.ceiling: np.ceil},
    **{sp.And: _folded(np.logical_and), sp.Or: _folded(np.logical_or), sp.Not: np.logical_not},
    **{sp.Lt: np.less, sp.Le: np.less_equal, sp.Gt: np.greater, sp.Ge: np.greater_equal},
    **{sp.Eq: np.equal, sp.Ne: np.not_equal, sp.KroneckerDelta: lambda a, b: 1.0 * (a == b)},
    **{sp.re: np.real, sp.im: np.imag, sp.Heaviside: np.heaviside, sp.ITE: np.where},
    sp.Piecewise: lambda *pairs: np.select([x[1] for x in pairs], [x[0] for x in pairs], np.nan),
    sp.functions.elementary.piecewise.ExprCondPair: lambda e, where: (e, np.asarray(where, bool)),
}
_JOINS = {sp.Sum: (np.sum, 0), sp.Product: (np.prod, 1)}


def evaluate(node, values, at):
    """A formula where its indices are the arrays in `at`. Both mappings are keyed by names."""
    if hasattr(node, "limits"):
        term, *inner, (index, *ends) = node.args
        low, high = (np.expand_dims(evaluate(end, values, at), -1) for end in ends)
        places = np.arange(low.min(), max(high.max(), low.min()) + 1)
        within = {name: np.expand_dims(x, -1) for name, x in at.items()} | {index.name: places}
        terms = evaluate(
            sp.Basic.__new__(node.func, term, *inner) if inner else term, values, within
        )
        join, neutral = _JOINS.get(node.func, (np.max, -np.inf))
        return join(np.where((low <= places) & (places <= high), terms, neutral), -1)
    if isinstance(node, sp.Indexed | sp.Symbol):
        indices = [evaluate(index, values, at) for index in getattr(node, "indices", ())]
        name = getattr(node, "base", node).name
        return at[name] if name in at else _entries(np.asarray(values[name]), indices, at)
    if not node.args:
        return bool(node) if node.is_Boolean else float(node) if node.is_real else complex(node)
    function = _FUNCTIONS.get(node.func) or getattr(np, node.func.__name__)
    return function(*(evaluate(arg, values, at) for arg in node.args))


def _entries(array, indices, at):
    """They are NaN outside the array."""
    indices = [at[_POINT]] * (array.ndim > len(indices)) + indices
    pairs = list(zip(indices, array.shape, strict=True))
    inside = functools.reduce(np.logical_and, ((k >= 0) & (k < size) for k, size in pairs), True)
    places = tuple(np.where(inside, k, 0).astype(int) for k in indices)
    return np.where(inside, array[places], np.nan)


class Reference:
    """One model at one size. States and increments are flat, with a row for each of some points."""

    def __init__(self, model, data):
        self.model, self.data, self.drivers = model, data, model.among(DRIVERS)
        self.values = {x.name: e.toarray() if hasattr(e, "nnz") else e for x, e in data.items()}
        self.start = np.concatenate([np.ravel(data[x]) for x in model.variables])
        self.draws = sum(math.prod(shape_of(x, data)) for x in self.drivers)

    def _named(self, arrays, rows):
        found, last = {}, 0
        for x in arrays:
            shape = shape_of(x, self.data)
            found[x.name] = rows[:, last : (last := last + math.prod(shape))].reshape(-1, *shape)
        return found

    def entries(self, formula, shape, values, points=1, letters=(i, j)):
        """A formula for each entry of a shape, with a row for each point."""
        names = [_POINT, *(letter.name for letter in letters)]
        at = dict(zip(names, np.indices((points, *shape), sparse=True), strict=False))
        with np.errstate(all="ignore"):
            found = evaluate(sp.S(formula), self.values | values, at)
        return np.broadcast_to(found, (points, *shape)).reshape(points, -1)

    def move(self, x, time, h, dW):
        """b h + σ dW."""
        values = self._named(self.model.variables, x) | self._named(self.drivers, dW)
        values |= {t.name: time, dt.name: h}
        found = dict.fromkeys(self.model.variables)
        for key, side in reversed(self.model.equations.items()):
            base = getattr(key, "base", key)
            moves = self.entries(side, shape_of(base, self.data), values, len(x))
            if found[base] is not None:
                moves = np.where(
                    self.entries(sp.Eq(i, *key.indices), moves.shape[1:], {}), moves, found[base]
                )
            found[base] = moves
        return np.hstack(list(found.values()))

    def noise(self, x, time):
        """The field of each driver at each point, over (point, driver, entry)."""
        units = np.tile(np.eye(self.draws), (len(x), 1))
        return self.move(x.repeat(self.draws, 0), time, 0, units).reshape(len(x), self.draws, -1)

    def noise_along_noise(self, time):
        """∂σᵇ σᵃ at the start, over (a, b, entry)."""
        steps = _BUMP * self.noise(self.start[None], time)[0]
        up, down = (self.noise(self.start + sign * steps, time) for sign in (1, -1))
        return (up - down) / (2 * _BUMP)

    def stratonovich_drift(self, time):
        drift = self.move(self.start[None], time, 1, np.zeros((1, self.draws)))[0]
        return drift - np.einsum("aak->k", self.noise_along_noise(time)) / 2

    def euler(self, T, dW):
        """The ends of the paths on these increments, which are over (path, step, driver)."""
        x, h = np.tile(self.start, (len(dW), 1)), T / dW.shape[1]
        self._fire(x, 0)
        for step in range(dW.shape[1]):
            x = x + self.move(x, step * h, h, dW[:, step])
            self._fire(x, (step + 1) * h)
        return x

    def _fire(self, x, time):
        """Entries that are due together fire in order, until none is due."""
        for event, row in ((event, row) for event in self.model.events for row in x):
            state = self._named(self.model.variables, row[None]) | {t.name: time}
            if event.when is None:
                if time in map(float, event.at):
                    self._change(event, state, {}, i)
                continue
            size = state["u"].shape[1:]
            while (due := np.flatnonzero(self.entries(event.when, size, state))).size:
                for k in due:
                    self._change(event, state, {i.name: k}, j)

    def _change(self, event, state, fixed, letter):
        """All new values are computed first, and then the first key wins."""
        size = state["u"].shape[1:]
        found = [
            [
                self.entries(e, size, state | fixed, 1, [letter])[0].copy()
                for e in (*key.indices, new)
            ]
            for key, new in event.changes
        ]
        for (key, _), (places, news) in reversed(list(zip(event.changes, found, strict=True))):
            state[key.base.name][0, places.astype(int)] = news
