"""The arguments of `expectation` for a model with arrays, as a system that has the payoffs."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import numpy as np
import sympy as sp
from sympy.logic.boolalg import Boolean

from ...model.arrays.attributes import KeptArrays
from ...model.arrays.declarations import Declared
from ...model.arrays.defaults import ArrayDefaults, read_defaults
from ...model.arrays.domains import keyed
from ...model.arrays.entries import sources_of, with_terms
from ...model.arrays.payoffs import with_counted_clocks, with_payoffs
from ...model.arrays.recalls import SWITCHES
from ...model.arrays.system import ArraySystem, read_system
from ...model.errors import ModelError, ModelTypeError
from ...model.events import refuse_jumps_in
from ...model.expressions import listing, read_formula
from ...runtime.data.arguments import real_array
from ...runtime.data.labels import label_name
from ...runtime.data.layout import family_name
from ...structure.array_structure import ArrayStructure
from ...symbolic.discontinuities import find_discontinuity
from ...symbolic.trees import symbols_in
from ..problem.demands import Demands, read_demands
from ..problem.wrt import keys_of


@dataclass(frozen=True)
class ArrayRequest:
    system: ArraySystem
    defaults: ArrayDefaults
    own_events: int  # the model's. Any later ones follow the payoffs' functions of the path
    own_variables: int  # likewise
    clocks: Sequence[tuple[str, str]]  # the names of each family's count, and of its rate's factor
    function: Callable[[np.ndarray], np.ndarray] | None  # of the state, in place of formulas
    single: bool  # one payoff, and not a list of one
    strikes: Mapping[str, np.ndarray]  # the payoffs' parameters that are arrays, as they were given
    x0: Any
    params: Mapping[str, Any]
    wrt: Mapping[Any, Declared]  # by the user's own key
    demands: Demands  # of those, by their declared names
    finest_step: float = 1.0  # that the values need, if a derivative moves a delay

    def moves_a_delay(self, declared: Declared) -> bool:
        delays = sp.Tuple(*(recall.delay for recall in self.system.delayed.values()))
        return not sources_of(delays).isdisjoint(declared.reals)

    @cached_property
    def _payoff_terms(self) -> list[sp.Basic]:
        return list(with_terms(e for payoff in self.system.payoffs for e in payoff.parts))

    @cached_property
    def is_digital(self) -> bool:
        """Whether a payoff may jump as a function of the state."""
        jumps = any(find_discontinuity(e, symbols_in(e), {}) for e in self._payoff_terms)
        return jumps or bool(self.function)

    @cached_property
    def is_rough(self) -> bool:
        """Whether a small change of the path can make a payoff jump."""
        is_absorbed = "absorb" in self.system.boundary.values()
        has_events = ArrayStructure(self.system).has_undated_events
        return self.is_digital or is_absorbed or has_events

    @property
    def has_branches(self) -> bool:
        """Whether a payoff that is constant on a sample may differ on other paths."""
        return self.is_rough or any(e.has(*SWITCHES) for e in self._payoff_terms)


def read_request(
    arrays: KeptArrays, payoff: Any, x0: Any, params: Any, wrt: Any, bump: Any = None
) -> ArrayRequest:
    """Check the payoffs, and read the model again with them."""
    is_function = callable(payoff) and not isinstance(payoff, sp.Basic | sp.FunctionClass)
    single = not isinstance(payoff, list | tuple | sp.Tuple | np.ndarray)
    payoffs = [] if is_function else list(map(_as_formula, [payoff] if single else payoff))
    if not (payoffs or is_function):
        raise ModelError("payoff is empty. Give at least one expression.")
    given = {label_name(key): value for key, value in keyed(params, "params").items()}
    known = {x.name for x in (*arrays.system.parameters, *arrays.system.variables)}
    labels = {x.label for e in payoffs for x in e.atoms(sp.IndexedBase)}
    symbols = {x for e in payoffs for x in e.free_symbols if type(x) is sp.Symbol} - labels
    own = sorted((x for x in symbols if x.name not in known), key=str)
    strikes = {x: real_array(x.name, given[x.name]) for x in own if np.ndim(given.get(x.name, 0))}
    given |= {
        x.name: a.ravel()
        for x, a in zip(strikes, np.broadcast_arrays(*strikes.values()), strict=True)
    }
    counted, clocks = with_counted_clocks(arrays.source)
    source = with_payoffs(counted, payoffs, list(strikes))
    system = read_system(source)
    read_keys = partial(_read_wrt, system, [name for names in clocks for name in names])
    return ArrayRequest(
        system,
        read_defaults(system, source.keywords),
        len(arrays.system.events),
        len(arrays.system.variables),
        clocks,
        payoff if is_function else None,
        single,
        {x.name: values for x, values in strikes.items()},
        x0,
        given,
        read_keys(wrt),
        read_demands(wrt, bump, lambda keys: [x.name for x in read_keys(keys).values()]),
    )


def _as_formula(given: Any) -> sp.Basic:
    """A payoff as a formula or a matrix. A whole array stands for each of its entries."""
    if isinstance(given, sp.IndexedBase) and given.shape:
        return given[tuple(sp.Symbol(f"index {k}", integer=True) for k in range(len(given.shape)))]
    if isinstance(given, Boolean) and not (given.is_Symbol or isinstance(given, sp.Indexed)):
        return sp.Piecewise((1, given), (0, True))
    formula = (
        sp.S(given) if getattr(given, "is_Matrix", False) else read_formula(given, "The payoff")
    )
    refuse_jumps_in([formula], "The payoff")
    return formula


def _read_wrt(system: ArraySystem, added: Sequence[str], given: Any) -> dict[Any, Declared]:
    declared: Sequence[Declared] = [*system.variables, *system.given_parameters]
    known = {x.name: x for x in declared if x.name not in {*system.wholes, *added}}
    is_one = isinstance(given, sp.Basic | str)
    found = {}
    for key in [given] if is_one else keys_of(given):
        if isinstance(key, list | tuple) or (name := family_name(key)) not in known:
            raise ModelTypeError(
                f"wrt holds {key}. A model with arrays or delays has first derivatives in whole "
                f"arrays and in plain symbols: {listing(known)}. It has none in tables, sizes or "
                "the horizon."
            )
        if known[name].is_complex:
            raise ModelError(
                f"wrt holds {key}, which is complex. Write it as a + I*b, or multiply it by a real "
                "parameter, and differentiate in that."
            )
        found[key] = known[name]
    return found
