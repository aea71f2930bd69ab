"""A model in new variables."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from itertools import combinations
from typing import Any

import sympy as sp

from ..model.complex_parts import parts_of
from ..model.errors import ModelError, ModelTypeError
from ..model.events import Event
from ..model.expressions import check_names, exact, listing, read_expression, read_symbol
from ..model.marks import marks_in
from ..model.nesting import refusing_deep_nesting
from ..model.notation import vector_equations
from ..model.sde import SDE, reader_for, replace
from ..model.tables import TableValue
from ..runtime.data.labels import label_name
from ..runtime.data.layout import Layout, part_names
from ..structure.points import region, trial_points
from ..symbolic.derivatives import derivative
from ..symbolic.enclosure import Enclosure, Point, Undefined
from ..symbolic.signs import factors, is_short, sign_in
from ..symbolic.trees import size, symbols_in
from .ito import after, coefficients_of, read_function

Formulas = Mapping[sp.Symbol, sp.Expr]

_POINTS = 60  # of all sizes and signs, at which an inverse must give the old variables back
_MOST_DETERMINANT = 4  # variables: a larger symbolic determinant can take minutes
_SIMPLIFIED = 300  # nodes: SymPy takes seconds to simplify more


@refusing_deep_nesting()
def transformed(sde: SDE, variables: Any, inverse: Any) -> SDE:
    forward, layout = _read_variables(sde, variables)
    if tables := sp.Tuple(*forward.values()).atoms(TableValue):
        raise ModelError(
            f"The new variables read the table {tables.pop().table}, whose data decides whether "
            "they can be inverted. Write their equations with nvsde.ito."
        )
    old = _replaced(sde, forward)
    if inverse is None:
        backward = _solved(sde, forward, old)
    else:
        backward = _read_inverse(sde, inverse, layout)
        old = [x for x in sde.state if x in backward]
        if len(old) != len(forward) or not _undoes(sde, forward, backward):
            raise ModelError(f"inverse does not give {listing(old)} back throughout the domain.")
    _check_regular(sde, forward, old)
    new = dict(zip(old, forward, strict=True))
    formulas = {new.get(x, x): forward.get(new.get(x), x) for x in sde.state}
    if len(formulas) < len(sde.state):
        raise ModelError("A new variable has the name of one that stays. Rename it.")
    domain = {x: ends for x, ends in sde.domain.items() if x not in new}
    boundary = {x: kind for x, kind in sde.boundary.items() if x not in new}
    for y, e in forward.items():
        domain[y] = _image(sde, e)
    boundary |= _carried_boundaries(sde, forward, old, domain)

    def rewritten(e: sp.Basic) -> sp.Basic:
        return e if symbols_in(e).isdisjoint(old) else _simplified(e.xreplace(backward), domain)

    rows = [coefficients_of(sde, e, sde.calculus) for e in formulas.values()]
    start = {**{x: exact(value) for x, value in sde.x0.items()}, sde.time: sp.S.Zero}
    names = {x.name for x in (*formulas, *sde.parameters)}
    still_complex = tuple(name for name in layout.complex if names & {*part_names(name)})
    return replace(
        sde,
        state=list(formulas),
        drift=[rewritten(drift) for drift, _ in rows],
        diffusion=[list(map(rewritten, noise)) for _, noise in rows] if sde.drivers else [],
        x0={
            y: e.xreplace(start)
            for y, e in formulas.items()
            if symbols_in(e).intersection(sde.state) <= sde.x0.keys()
        },
        domain=domain,
        boundary=boundary,
        events=[_moved_event(event, formulas).mapped(rewritten) for event in sde.events],
        layout=Layout(layout.shapes, still_complex),
    )


def _read_variables(sde: SDE, given: Any) -> tuple[dict[sp.Symbol, sp.Expr], Layout]:
    if not isinstance(given, Mapping) or not given:
        raise ModelTypeError(
            f"transform takes a dict of new variables, such as {{y: log(S)}}, not {given!r:.80}."
        )
    read, found = reader_for(sde), {}
    given = dict(zip(*vector_equations(given), strict=True))
    read.scalars.functions = [*read.scalars.functions, *map(label_name, given)]
    for key, value in given.items():
        y = read_symbol(read.scalars(key) if isinstance(key, sp.Basic) else key, "A new variable")
        real, imaginary = read_function(sde, value, f"The formula for {y}")
        if imaginary == 0:
            found[y] = real
        else:
            found |= zip(parts_of(y), (real, imaginary), strict=True)
            read.parts.names.add(y.name)
    check_names([*found, *sde.parameters])
    if clash := found.keys() & {*sde.parameters, sde.time}:
        raise ModelError(f"{clash.pop()} is a parameter or the time. Name the new variable afresh.")
    return found, read.layout


def _read_inverse(sde: SDE, given: Any, layout: Layout) -> dict[sp.Symbol, sp.Expr]:
    if not isinstance(given, Mapping | sp.Dict):
        raise ModelTypeError(f"inverse takes a dict, such as {{S: exp(y)}}, not {given!r:.80}.")
    read, found = reader_for(sde), dict[sp.Symbol, sp.Expr]()
    read.parts.names.update(layout.complex)
    for key, value in given.items():
        pairs = zip(read(key, "A key of inverse"), read(value, "inverse"), strict=True)
        found |= {x: exact(read_expression(e, "inverse")) for x, e in pairs if x != 0}
    return found


def _replaced(sde: SDE, forward: Formulas) -> list[sp.Symbol]:
    """The first variables, in the order of the state, that the new ones determine."""
    read = [x for x in sde.state if any(x in symbols_in(e) for e in forward.values())]
    for old in combinations(read, len(forward)):
        jacobian = _jacobian(forward, old)
        for point in _points(sde, forward, 3):
            with suppress(Undefined):
                there = jacobian.applyfunc(Enclosure(point).value)
                if there.rank(iszerofunc=_is_rounding) == len(old):
                    return list(old)
    raise ModelError(
        f"{listing(forward)} cannot replace as many of {listing(sde.state)}: their Jacobian is "
        "singular. To add a variable and keep the old ones, write its equation with nvsde.ito."
    )


def _check_regular(sde: SDE, forward: Formulas, old: Sequence[sp.Symbol]) -> None:
    """Refuse a change of variables whose Jacobian vanishes on a plane in the domain.

    There, as for x³, the new equation has many solutions.
    """
    jacobian = _jacobian(forward, old)
    if len(old) > _MOST_DETERMINANT or not all(map(is_short, jacobian)):
        return
    for factor in factors(sp.factor(jacobian.det(method="berkowitz"))):
        base, power = factor.as_base_exp()
        partials = [derivative(base, x) for x in sde.state if x in symbols_in(base)]
        is_plane = partials and all(partial.is_number for partial in partials)
        if is_plane and power.is_positive and not sign_in(base, region(sde)):
            raise ModelError(
                f"The change is singular where {base} = 0, so the new equation would not determine "
                "the paths there. Restrict the domain to one side."
            )


def _jacobian(forward: Formulas, old: Sequence[sp.Symbol]) -> sp.Matrix:
    return sp.Matrix([[derivative(e, x) for x in old] for e in forward.values()])


def _is_rounding(entry: sp.Expr) -> bool:
    return bool(abs(entry) < 1e-13)


def _points(sde: SDE, forward: Formulas, count: int) -> list[Point]:
    """Trial points, with a value also for each symbol that only the new variables hold."""
    own = symbols_in(sp.Tuple(*forward.values())) - {*sde.state, *sde.parameters, sde.time}
    values = {p: sp.Rational(-7 if p.is_negative else 7, 10) for p in own}
    return [{**point, **values} for point in trial_points(sde, count)]


def _solved(sde: SDE, forward: Formulas, old: Sequence[sp.Symbol]) -> dict[sp.Symbol, sp.Expr]:
    targets = {y: _like(y, _image(sde, e)) for y, e in forward.items()}
    unknowns = {x: _like(x, region(sde)[x]) for x in old}
    equations = [targets[y] - e.xreplace(unknowns) for y, e in forward.items()]
    back = {dummy: y for y, dummy in targets.items()}
    with suppress(NotImplementedError):
        for solution in sp.solve(equations, list(unknowns.values()), dict=True, check=False):
            found = {x: solution.get(dummy, dummy).xreplace(back) for x, dummy in unknowns.items()}
            if _undoes(sde, forward, found):
                return found
    raise ModelError(
        f"No formula was found that gives {listing(old)} back from {listing(forward)} throughout "
        "the domain. If the change is one-to-one, pass inverse={old: formula in the new}. If not, "
        "restrict the domain."
    )


def _undoes(sde: SDE, forward: Formulas, backward: Formulas) -> bool:
    """Whether `backward` gives the old values back wherever the new ones can be computed."""
    tested = 0
    for point in _points(sde, forward, _POINTS):
        at = Enclosure(point, bits=256)
        try:
            values = list(map(at.of, forward.values()))
        except Undefined:
            continue
        try:
            if any(at.sign(e.xreplace(forward) - x) for x, e in backward.items()):
                return False
            tested += 1
        except KeyError:  # it holds a symbol that is neither old nor new
            return False
        except Undefined:
            if all(1e-3 < abs(value).a and abs(value).b < 0.99 for value in values):
                return False  # so nothing is lost in rounding, or too large to bound
    return tested >= _POINTS // 10


def _like(x: sp.Symbol, ends: Sequence[sp.Expr]) -> sp.Dummy:
    """A symbol whose assumptions say what the interval does."""
    sign = (
        "positive" if ends[0].is_nonnegative else "negative" if ends[1].is_nonpositive else "real"
    )
    return sp.Dummy(x.name, **{sign: True})


def _simplified(e: sp.Basic, domain: Mapping[sp.Symbol, Any]) -> sp.Basic:
    if size(e) > _SIMPLIFIED or not isinstance(e, sp.Expr):
        return e
    known = {x: _like(x, domain[x]) for x in symbols_in(e) if x in domain}
    known |= {mark: sp.Dummy(real=True) for mark in marks_in([e])}
    plain = e.xreplace(known)
    options = (plain, sp.expand(plain), sp.simplify(plain))
    return min(options, key=size).xreplace({dummy: x for x, dummy in known.items()})


def _ends_mapped(sde: SDE, e: sp.Expr) -> tuple[sp.Symbol, list[sp.Expr]] | None:
    """The variable that e reads, and e's least and greatest values.

    It is None unless e is monotone in one variable and reads no other.
    """
    domain, read = region(sde), [x for x in (*sde.state, sde.time) if x in symbols_in(e)]
    if len(read) != 1 or not (sign := sign_in(derivative(e, x := read[0]), domain)):
        return None
    inner = _like(x, domain[x])
    with suppress(NotImplementedError, ValueError, TypeError):
        ends = [
            sp.limit(e.xreplace({x: inner}), inner, at, side)
            for at, side in zip(domain[x], "+-", strict=True)
        ]
        if all(
            end in (sp.oo, -sp.oo) or not end.has(sp.oo, -sp.oo, sp.zoo, sp.nan, sp.Limit)
            for end in ends
        ):
            return x, ends[::sign]
    return None


def _image(sde: SDE, e: sp.Expr) -> tuple[sp.Expr, sp.Expr]:
    """An interval that holds its values."""
    if mapped := _ends_mapped(sde, e):
        return mapped[1][0], mapped[1][1]
    sign = sign_in(e, region(sde), strict=False)
    if sign == 1 and is_short(e) and sign_in(sp.factor(1 - e), region(sde), strict=False) == 1:
        return sp.S.Zero, sp.S.One  # a share of a total
    return sp.S.Zero if sign == 1 else -sp.oo, sp.S.Zero if sign == -1 else sp.oo


def _carried_boundaries(
    sde: SDE, forward: Formulas, old: Sequence[sp.Symbol], domain: Mapping[sp.Symbol, Any]
) -> dict[sp.Symbol, str]:
    found = {}
    for y, e in forward.items():
        for x in (x for x in sde.boundary if x in symbols_in(e)):
            finite = [
                sum(not end.is_infinite for end in ends) for ends in (domain[y], sde.domain[x])
            ]
            if x not in old or not _ends_mapped(sde, e) or finite[0] != finite[1]:
                raise ModelError(
                    f"{x} has a boundary, which {y} = {e} does not take to finite ends of its own. "
                    f"Use a monotone function of {x} alone, or a model without the boundary."
                )
            found[y] = sde.boundary[x]
    return found


def _moved_event(event: Event, formulas: Formulas) -> Event:
    """The event as changes of the new variables, whose values are still in the old ones."""
    changes = ((y, after(event, e), e) for y, e in formulas.items())
    moved = tuple((y, value) for y, value, before in changes if value != before)
    return event._replace(changes=moved)
