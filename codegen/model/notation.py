"""The ways to write a model on paper, reduced at the door to plain real symbols.

Nothing behind the door knows of them. A `Layout` remembers the arrays and the complex numbers, for
the values that go in and come out.
"""

from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import sympy as sp
from sympy.core.function import AppliedUndef

from ..runtime.data.labels import label_name, standard_form
from ..runtime.data.layout import Layout
from ..symbolic.trees import symbols_in
from .complex_parts import Parts, is_declared_complex, parts_of
from .diffusion import declared_drivers, read_diffusion
from .domain import read_start
from .errors import ModelError, ModelTypeError, as_model_error
from .events import Event, listed_events
from .expressions import as_list, read_formula, read_state, read_vector
from .limits import check_formulas, check_size, entry_count
from .marks import with_marks
from .scalars import Scalars, entries_of, mapped

# It stands for √-1 while the readers of real formulas lay out vectors and matrices.
_UNIT = sp.Symbol("√-1 ")


class Notation:
    """Reduces one model's notation to plain real symbols.

    It learns from the state, and from each formula that it is shown.
    """

    def __init__(self, state: Any, keywords: Mapping[str, Any]) -> None:
        check_size(entry_count(state), "state variables")
        written = entries_of(state) if not isinstance(state, Mapping | set | frozenset) else state
        functions = [x for x in written if isinstance(x, AppliedUndef)]
        time = _time_of(functions, keywords.get("time"))
        self.scalars = Scalars({x.name for x in functions}, time)
        self.parts, self.is_complex = Parts(()), False
        self.state = read_state(self.plain(written))
        self.keywords = {**keywords, "time": time}
        for name in ("correlation", "events", "x0", "domain"):
            if name in keywords:
                self.keywords[name] = self.plain(keywords[name])
        if isinstance(pairs := standard_form(self.keywords.get("correlation")), Mapping):
            self.keywords["correlation"] = {self._pair(key): rho for key, rho in pairs.items()}

    def _pair(self, key: Any) -> Any:
        """A key of `correlation`, with an entry of an array of drivers as a plain driver."""
        return tuple(self.plain(key)) if isinstance(key, tuple) else key

    def plain(self, tree: Any) -> Any:
        check_formulas(tree)

        def change(formula: sp.Basic) -> sp.Basic:
            formula = self.scalars(formula)
            self.is_complex = self.is_complex or _is_complex(formula)
            return formula

        return mapped(tree, change)

    def coefficients(self, drift: Any, diffusion: Any) -> dict[str, Any]:
        """The arguments of `SDE`, from these two and the others."""
        if isinstance(diffusion, sp.MatrixExpr | sp.MatrixBase) and sp.S(diffusion.cols).is_Integer:
            check_size(int(diffusion.cols), "drivers")
        drift, diffusion = self.plain(drift), self.plain(diffusion)
        if not self.is_complex:
            return {**self._arguments(), "drift": drift, "diffusion": diffusion}
        drifts = read_vector(_hidden(drift), self.state, "drift")
        count, noise = read_diffusion(_hidden(diffusion), self.state)
        rows = {
            x: [_shown(e) for e in (b, *(noise.get((i, j), sp.S.Zero) for j in range(count)))]
            for i, (x, b) in enumerate(zip(self.state, drifts, strict=True))
        }
        real = list(self._split(rows).values())
        columns = sp.ImmutableMatrix(len(real), count, [e for row in real for e in row[1:]])
        drivers = declared_drivers(diffusion)
        return {
            **self._arguments(),
            **{"drift": [row[0] for row in real], "diffusion": columns, "drivers": drivers},
        }

    def equations(self, sides: Sequence[Any]) -> tuple[list[Any], dict[str, Any]]:
        """The right side for each real variable, and the other arguments."""
        check_formulas(sides)
        sides = [self.plain(with_marks(side)) for side in sides]
        if self.is_complex:
            pairs = zip(self.state, sides, strict=True)
            rows = {x: [read_formula(side, f"The equation for {x.name}")] for x, side in pairs}
            sides = [side for [side] in self._split(rows).values()]
        return sides, self._arguments()

    def _split(self, rows: Mapping[sp.Symbol, Sequence[sp.Expr]]) -> dict[sp.Symbol, list[sp.Expr]]:
        """The rows in real and imaginary parts.

        The state, the start and the events become real too.
        """
        keywords = self.keywords
        start = self._keyed(keywords.get("x0"))
        start = {x: _shown(e) for x, e in read_start(_hidden(start), self.state).items()}
        events = [each for each in listed_events(keywords.get("events")) if isinstance(each, Event)]
        formulas = {x: [*rows[x], start.get(x, sp.S.Zero)] for x in self.state}
        for x, value in (change for event in events for change in event.changes):
            formulas.get({y.name: y for y in self.state}.get(label_name(x)), []).append(value)
        parts = self.parts = _reaching(formulas)

        def real(values: Mapping[Any, Any], form: Callable[[Any], Any] = parts) -> dict[Any, Any]:
            found: dict[Any, Any] = {}
            for x, value in values.items():
                is_complex = label_name(x) in parts.names
                keys = parts_of(sp.Symbol(label_name(x))) if is_complex else [x]
                found |= dict(zip(keys, form(value), strict=False))
            return found

        def real_event(event: Event) -> Event:
            triggers = event.with_triggers(lambda e: parts.real(e, "an event"))
            return triggers._replace(changes=tuple(real(dict(event.changes)).items()))

        others = [
            each for each in listed_events(keywords.get("events")) if not isinstance(each, Event)
        ]
        keywords |= {"x0": real(start), "events": [*map(real_event, events), *others]}
        split = real(rows, lambda row: map(list, zip(*map(parts, row), strict=True)))
        self.state = tuple(split)
        return split

    def _keyed(self, given: Any) -> Any:
        """Values for the state, with those of a whole array taken apart."""
        if not isinstance(given, Mapping):
            return given
        names = [x.name for x in self.state]
        given = {_key(key): value for key, value in given.items()}
        with as_model_error():
            return Layout(self.scalars.shapes, ()).spelled_out(given, names)

    def _arguments(self) -> dict[str, Any]:
        found = {**self.keywords, "x0": self._keyed(self.keywords.get("x0")), "state": self.state}
        for name in ("domain", "boundary"):
            if isinstance(given := found.get(name), Mapping):
                found[name] = {
                    x: value
                    for key, value in given.items()
                    for x in _entries_named(key, self.state, self.scalars.shapes)
                }
        layout = dict(sorted(self.scalars.shapes.items())), tuple(sorted(self.parts.names))
        return {**found, "layout": Layout(*layout)}


def _key(key: Any) -> Any:
    is_plain = isinstance(key, sp.Symbol) or not isinstance(key, sp.Basic)
    return key if is_plain else label_name(key)


def _entries_named(key: Any, state: Sequence[sp.Symbol], arrays: Collection[str]) -> list[Any]:
    if (name := label_name(key)) not in arrays:
        return [_key(key)]
    return [x for x in state if x.name.startswith(f"{name}[")] or [name]


def spelled_out(params: Any, parameters: Sequence[sp.Symbol], layout: Layout) -> Any:
    """Values of parameters, with arrays and complex numbers taken apart."""
    if not any(layout) or not hasattr(params, "keys"):
        return params
    given = {_key(key): value for key, value in params.items()}
    with as_model_error():
        return layout.spelled_out(given, {p.name for p in parameters})


def _time_of(functions: Sequence[AppliedUndef], time: Any) -> Any:
    for x in functions:
        time = x.args[0] if time is None and x.args else time
        if x.args != (time,) or not isinstance(time, sp.Symbol):
            raise ModelError(
                f"The state variable {x} must be a function of one symbol, the time, and all must "
                f"share it{f' with {time}' if isinstance(time, sp.Symbol) else ''}."
            )
    return time


def _is_complex(formula: sp.Basic) -> bool:
    return formula.has(sp.I) or any(map(is_declared_complex, symbols_in(formula)))


def _hidden(tree: Any) -> Any:
    return mapped(tree, lambda e: e.xreplace({sp.I: _UNIT}))


def _shown(e: sp.Expr) -> sp.Expr:
    return e.xreplace({_UNIT: sp.I})


def _reaching(formulas: Mapping[sp.Symbol, Sequence[sp.Expr]]) -> Parts:
    """The `Parts` in which a variable is complex if declared so, or if any of its formulas is."""
    parts = Parts([x.name for x in formulas if is_declared_complex(x)])
    while reached := [
        x
        for x, each in formulas.items()
        if x.name not in parts.names and any(parts(e)[1] != 0 for e in each)
    ]:
        if real := [x for x in reached if x.is_real]:
            raise ModelError(
                f"{real[0]} is declared real, but its equation or its start is complex. Drop that "
                "assumption, or take re(...). For a variable named I, use sympy.Symbol('I')."
            )
        parts = Parts([*parts.names, *(x.name for x in reached)])
    return parts


def vector_equations(equations: Any) -> tuple[list[Any], list[Any]]:
    """The variables and their right sides. A key may be a whole vector."""
    if not isinstance(equations, Mapping):
        has_equality = any(isinstance(item, sp.Equality) for item in as_list(equations))
        raise ModelTypeError(
            f"equations must be a dict such as {{x: -x * dt + dW}}, not {type(equations).__name__}."
            + " In place of Eq(dx, right), write {x: right}." * has_equality
        )
    check_size(entry_count(list(equations)), "state variables")
    variables, sides = list[Any](), list[Any]()
    for key, given in equations.items():
        is_vector = isinstance(key, sp.IndexedBase | sp.MatrixExpr | tuple)
        each = as_list(mapped(given, lambda e: e)) if is_vector else [given]
        if isinstance(key, sp.IndexedBase) and not key.shape:
            key = [key[i] for i in range(len(each))]
        entries = entries_of(key) if is_vector else [key]
        if len(entries) != len(each):
            raise ModelError(f"{key} has {len(entries)} entries, but its equation has {len(each)}.")
        variables, sides = variables + entries, sides + each
    check_size(len(variables), "state variables")
    return variables, sides


class Reader:
    """Reads formulas about a model that exists, such as payoffs.

    Its layout gains their own arrays.
    """

    def __init__(self, state: Sequence[sp.Symbol], time: Any, layout: Layout) -> None:
        names = layout.names([x.name for x in state])
        self.scalars, self.parts = Scalars(names, time), Parts(layout.complex)
        self.scalars.shapes.update(layout.shapes)

    def __call__(self, given: Any, where: str) -> tuple[sp.Expr, sp.Expr]:
        """Its real and imaginary parts."""
        if getattr(given, "is_Matrix", False) and given.shape == (1, 1):
            given = mapped(given, self.scalars)[0]
        formula = read_formula(with_marks(given), where)
        check_formulas(formula)
        formula = self.scalars(formula)
        if self.parts.names or _is_complex(formula):
            return self.parts(formula)
        return formula, sp.S.Zero

    @property
    def layout(self) -> Layout:
        return Layout(dict(self.scalars.shapes), tuple(sorted(self.parts.names)))
