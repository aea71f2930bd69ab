"""One entry of some families as a plain SDE, so that it can take the laws near a boundary.

Weak order 2 needs noise that reads no other entry of those families. Under a boundary rule the
order is 1 anyway, and Itô noise may then hold the other entries still over the step.

The entry's own share of the drift goes with it: the drift as it would be if all entries were
equal. What is left vanishes where they are equal, so splitting it off does not spoil the balance
of a fine lattice.
"""

from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import sympy as sp

from ..model.arrays.entries import (
    Array,
    Entry,
    Index,
    Role,
    axes_for,
    entries_in,
    in_order,
    reindexed,
    sources_of,
    with_terms,
)
from ..model.arrays.fields import FIRST_DRIVER, ArrayField, column_of, summed_over
from ..model.arrays.sums import rewritten
from ..model.arrays.system import ArraySystem
from ..model.errors import ModelError
from ..model.sde import SDE
from ..symbolic.dependence import coupled_groups
from ..symbolic.derivatives import derivative
from ..symbolic.trees import symbols_in
from .array_brackets import entries_moved

_OWN = 30  # the position of an entry's own indices while they stand inside sums
_ANY_VALUE = sp.Dummy(real=True)  # a root that is positive for it, as √(1 + x²) is, has no end


class EntryModel(NamedTuple):
    """The SDE of one entry. All else that it reads is a parameter, and is held still."""

    sde: SDE
    meanings: Mapping[sp.Symbol, sp.Expr]  # of its variables and parameters, in the families' axes
    increments: Sequence[sp.Expr]  # what each of its drivers stands for
    drivers: Sequence[Array]
    drift: ArrayField  # the share of the model's that it has

    @property
    def arrays(self) -> list[Array]:
        return [self.meanings[x].array for x in self.sde.state]

    @property
    def shares_noise(self) -> bool:
        """Whether two entries may have a driver in common."""
        shape = self.arrays[0].shape
        reads = [x for e in self.increments for x in entries_moved(e, self.drivers)]
        return bool(shape) and any(
            x.array.definition or x.indices != axes_for(shape) for x in reads
        )


def entry_models(system: ArraySystem) -> list[EntryModel]:
    """A model for each group of families that share drivers, and of which one needs a law."""
    drivers = set(system.increments)
    links = [(x, w) for x, e in system.noise.items() for w in sources_of(e) & drivers]
    found = []
    for group in coupled_groups([*links, *(link[::-1] for link in links)]):
        arrays = [x for x in system.state if x in group]
        if not any(_needs_law(system, x) for x in arrays):
            continue
        if model := _entry_model(system, arrays, [w for w in system.increments if w in group]):
            found.append(model)
        elif ruled := [x for x in arrays if x in system.boundary]:
            raise ModelError(
                f"{ruled[0].name} has a boundary rule, which is applied entry by entry. So its "
                "noise may not share a driver with a family of another shape, or hold two entries "
                "of one driver, or read its other entries unless it is Itô's. Give it a family of "
                "Itô drivers of its own."
            )
    return sorted(found, key=lambda model: system.state.index(model.arrays[0]))


def _needs_law(system: ArraySystem, x: Array) -> bool:
    """Whether flows may break down at an end: it has a rule, a root in its noise, or a pole."""
    noise, drift = system.noise[x], system.drift.get(x, sp.S.Zero)
    bases = (p.base for p in noise.atoms(sp.Pow) if not p.exp.is_Integer and p.base.has(x.own))
    has_root = not all(base.xreplace({x.own: _ANY_VALUE}).is_positive for base in bases)
    has_pole = any(p.exp.is_negative and p.base == x.own for p in drift.atoms(sp.Pow))
    return x in system.boundary or has_root or (has_pole and x in system.domain)


def _is_own(expr: sp.Expr, arrays: Collection[Array]) -> bool:
    """Whether the formula reads these arrays only at the entry that it is for."""
    return all(x.array in arrays and x == x.array.own for x in entries_moved(expr, arrays))


def _entry_model(
    system: ArraySystem, arrays: Sequence[Array], drivers: Sequence[Array]
) -> EntryModel | None:
    """The model of one entry of these arrays, or None if their noise ties entries together."""
    noise = [system.noise[x] for x in arrays]
    atoms = in_order({x for e in noise for x in entries_moved(e, drivers)})
    used = [w for x in atoms for w in sources_of(x) & set(drivers)]
    if len({x.shape for x in arrays}) > 1 or len(used) > len(drivers):
        return None
    can_hold = system.calculus == "ito" and any(x in system.boundary for x in arrays)
    if not (can_hold or all(_is_own(e, arrays) for e in noise)):
        return None
    sizes = [_deviation(atom, drivers) for atom in atoms]
    rows = [[derivative(e, x) * size for x, size in zip(atoms, sizes, strict=True)] for e in noise]
    drift = {x: _own_drift(system.drift.get(x, sp.S.Zero), arrays) for x in arrays}
    ends = {x: system.domain[x] for x in arrays if x in system.domain}
    formulas = sp.Tuple(
        *(x.own for x in arrays), *drift.values(), *sp.flatten(rows), *ends.values()
    )
    names = _plain_names(formulas)

    def plain(e: sp.Expr) -> sp.Expr:
        return with_piecewise_deltas(e).xreplace(names)

    sde = SDE(
        [names[x.own] for x in arrays],
        list(map(plain, drift.values())),
        [list(map(plain, row)) for row in rows],
        calculus=system.calculus,
        time=system.time,
        domain={names[x.own]: tuple(map(plain, pair)) for x, pair in ends.items()},
        boundary={names[x.own]: system.boundary[x] for x in arrays if x in system.boundary},
    )
    increments = [
        atom if size == 1 else sp.Piecewise((atom / size, size > 0), (0, True))
        for atom, size in zip(atoms, sizes, strict=True)
    ]
    meanings = {x: x for x in sde.parameters} | {plain: given for given, plain in names.items()}
    return EntryModel(sde, meanings, increments, drivers, drift)


def with_piecewise_deltas(expr: sp.Basic) -> sp.Basic:
    """The formula with each Kronecker delta as a choice, which every later stage knows."""
    choices = {
        d: sp.Piecewise((1, sp.Eq(*d.args)), (0, True)) for d in expr.atoms(sp.KroneckerDelta)
    }
    return expr.xreplace(choices)


def _deviation(atom: Entry, drivers: Sequence[Array]) -> sp.Expr:
    """The standard deviation in unit time of an entry of a driver, or of a sum of such entries."""
    if not atom.array.definition:
        return sp.S.One
    [driver] = sources_of(atom) & set(drivers)
    which = axes_for(driver.shape, FIRST_DRIVER)
    load = column_of({driver: atom}, driver, which).get(driver, sp.S.Zero)
    return sp.sqrt(summed_over(load**2, which))


def _own_drift(drift: sp.Expr, arrays: Sequence[Array]) -> sp.Expr:
    """The terms of the drift that are left if each of these arrays is equal in all its entries."""
    shape = arrays[0].shape
    own = axes_for(shape, _OWN)

    def change(x: sp.Symbol) -> sp.Expr | None:
        return x.array[own] if isinstance(x, Entry) and x.array in arrays else None

    terms = []
    for term in sp.Add.make_args(drift):
        level = reindexed(rewritten(term, change), dict(zip(own, axes_for(shape), strict=True)))
        is_finite = not any(e.has(sp.zoo, sp.nan) for e in with_terms([level]))
        terms += [level] * (is_finite and _is_own(level, arrays))
    return sp.Add(*terms)


def _plain_names(formulas: sp.Basic) -> dict[sp.Symbol, sp.Symbol]:
    """A plain symbol for each entry and index, with its assumptions and a name of its own."""
    indices = in_order(x for x in symbols_in(formulas) if isinstance(x, Index))
    taken = {x.name for x in symbols_in(formulas)}
    names = {}
    for x in (*entries_in(formulas), *indices):
        name = x.array.name if isinstance(x, Entry) and x.array.role is not Role.DEFINED else "c"
        while name in taken:
            name += "'"
        taken.add(name)
        names[x] = sp.Symbol(name, **x.assumptions0)
    return names
