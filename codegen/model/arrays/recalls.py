"""Delayed values as inputs of a step: each is a weighted sum of earlier values of one array.

A formula of values that share a delay is computed once and stored, and not its variables. So
Σ A[i, j]·sin(θ[j](t − τ[i, j]) − θ[i]) takes two sines for each node, and none for a link.
"""

from collections.abc import Collection

import sympy as sp

from ...symbolic.building import rebuilt
from ...symbolic.trees import symbols_in
from ..errors import ModelError
from .entries import (
    Array,
    Definition,
    Entry,
    Index,
    Join,
    Recall,
    Role,
    Use,
    at_entry,
    axes_for,
    entries_in,
    in_order,
    indices_in,
    reindexed,
    sources_of,
)
from .ranges import is_general_entry
from .sums import defined_entry, joined, separated, total

SWITCHES = (sp.Max, sp.Min, sp.Piecewise, sp.Heaviside, sp.sign, sp.floor, sp.ceiling, sp.Mod)
"""The functions that have branches."""


def past_entry(entry: Entry, delay: sp.Expr) -> Entry:
    """A variable's entry, so long ago. The delay is its last index."""
    array = entry.array
    return Array(array.name, (*array.shape, None), Role.PAST, array.facts)[(*entry.indices, delay)]


def _present(past: Entry) -> Entry:
    array = past.array
    return Array(array.name, array.shape[:-1], Role.STATE, array.facts)[past.indices[:-1]]


def _past_in(expr: sp.Basic) -> list[Entry]:
    return [x for x in entries_in(expr) if x.array.role is Role.PAST]


def _reads_past(expr: sp.Basic) -> bool:
    return any(isinstance(x, Array) and x.role is Role.PAST for x in sources_of(expr))


class RecallWriter:
    """Puts an entry of a delayed input in place of each past value, in formulas of one use."""

    def __init__(self, use: Use, parameters: Collection[Array | sp.Symbol]) -> None:
        self.use, self.parameters = use, set(parameters)

    def __call__(self, expr: sp.Basic) -> sp.Basic:
        if not _reads_past(expr):
            return expr
        if isinstance(expr, Entry) and (definition := expr.array.definition):
            found = self._over_links(definition)
            if found is None:
                found = joined(*definition._replace(term=self(definition.term)))
            return at_entry(found, expr)
        if expr.is_Add or expr.is_Mul:
            groups = sp.sift(expr.args, self._stored_delay)
            others = map(self, groups.pop(None, []))
            return expr.func(*others, *(self._input(expr.func(*x)) for x in groups.values()))
        if self._stored_delay(expr) is not None:
            return self._input(expr)
        return rebuilt(expr, list(map(self, expr.args)))

    def _sole_delay(self, expr: sp.Basic) -> sp.Expr | None:
        """The delay of a formula that holds past values of that one delay, and else only data."""
        past = _past_in(expr)
        delays, own = {x.indices[-1] for x in past}, sp.Tuple(*map(_present, past))
        data = sp.Tuple(*(symbols_in(expr) - {*past}))
        is_alone = sources_of(data) <= self.parameters and indices_in(data) <= indices_in(own)
        return delays.pop() if len(delays) == 1 and is_alone and isinstance(expr, sp.Expr) else None

    def _stored_delay(self, expr: sp.Basic) -> sp.Expr | None:
        """That delay, if the formula is to be stored: not a branch, nor what an event reads.

        Between stored values it is interpolated, which would blur those.
        """
        is_whole = expr.is_Symbol or not (self.use is Use.EVENT or expr.has(*SWITCHES))
        return self._sole_delay(expr) if is_whole else None

    def _input(
        self, expr: sp.Expr, weight: sp.Expr = sp.S.One, summed: Index | None = None
    ) -> Entry:
        """The entry that stands for Σ weight · expr, where that has one delay."""
        past = _past_in(expr)
        now, delay = expr.xreplace({x: _present(x) for x in past}), past[0].indices[-1]
        source = now if is_general_entry(now) else defined_entry(Join.NONE, now)
        free = in_order(indices_in(sp.Tuple(source, delay, weight)) - {summed})
        shape = tuple(x.size for x in free)
        if None in shape:
            raise ModelError(
                f"{now} is delayed within a sum whose limits may leave its array. Sum over the "
                "whole axis, with a weight that is 0 elsewhere."
            )
        names = dict(zip(free, axes_for(shape), strict=True))
        if summed is not None:
            names[summed] = Index.of(len(free), summed.size)
        parts = (reindexed(e, names) for e in (source, delay, weight))
        recall = Recall(*parts, names.get(summed), self.use)  # type: ignore[call-arg]
        return Array(f"{past[0].array.name} delayed", shape, Role.DELAYED, recall=recall)[free]

    def _over_links(self, definition: Definition) -> sp.Expr | None:
        """A sum with a delay for each term, as inputs that are sums themselves, if it can be."""
        join, term, index, low, high = definition
        if join is not Join.SUM or index is None or index.size is None:
            return None
        past = [x for x in _past_in(term) if index in indices_in(x)]
        if (low, high + 1) != (0, index.size) or all(
            indices_in(x) == indices_in(_present(x)) for x in past
        ):
            return None
        weights, others = sp.sift(sp.Mul.make_args(term), self._is_weight, binary=True)
        weight, stand_ins = sp.Mul(*weights), {x: _stand_in(x, index) for x in past}
        parts = separated(sp.Mul(*others).xreplace(stand_ins), index)
        found, meanings = [], {y: x for x, y in stand_ins.items()}
        for key, value in (parts or {}).items():
            key, value = key.xreplace(meanings), value.xreplace(meanings)
            if not _reads_past(key):
                found.append(self(value) * total(weight * key, index))
            elif self._sole_delay(key) is not None:
                found.append(self(value) * self._input(key, weight, index))
            else:
                return None
        return sp.Add(*found) if parts else None

    def _is_weight(self, factor: sp.Expr) -> bool:
        """Whether the host can compute it: from the parameters, and without a sum."""
        is_plain = not any(x.array.definition for x in entries_in(factor))
        return is_plain and sources_of(factor) <= self.parameters


def _stand_in(past: Entry, index: Index) -> Entry:
    """An entry that differs for each past value, and holds the summed index alone."""
    return Array(past.name, (index.size,), Role.PLACEHOLDER)[[index]]
