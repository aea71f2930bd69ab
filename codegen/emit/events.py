"""A program's events, as the runtime's `Events`."""

import math

from ..program.schedule import usual_cost
from ..runtime.events.clocks import FEW_CLOCKS
from ..runtime.events.crossings import MET_PARTS
from ..steps.program import Landing, Program
from .names import literal
from .text import listed

_DRAW, _CLOCK = 100, 12  # operations of a jump: for its random numbers, and for each clock
_TIMED = 30  # readings of a rate that changes with time, to find one jump


def print_events(program: Program, landing: Landing) -> str:
    structure = landing.stage.structure
    events = [structure.sde.events[k] for k in landing.order]
    clocks, is_timed = len(landing.rates), structure.has_timed_rates
    rates = (usual_cost(landing.rates) + _CLOCK * clocks) * (_TIMED if is_timed else 1)
    # Estimators steer single clocks, and they and the studies need nearby paths to stay near.
    is_pooled = structure.is_still and clocks > FEW_CLOCKS and not program.pricing.payoffs
    clock_type = "TimedClocks" if is_timed else "PooledClocks" if is_pooled else "Clocks"
    fields = {
        "names": listed(literal(structure.title_of(k)) for k in landing.order),
        "clocks": clocks,
        "clock_type": clocks and clock_type,
        "commuting": bool(clocks) and _may_come_first(program),
        "dated": [k for k, event in enumerate(events) if event.at],
        "thresholds": [k for k, event in enumerate(events) if event.when is not None],
        "edges": len(landing.touched),
        "cutter": landing.touched and _cutter(landing),
        "normals": len(landing.normals),
        "uniforms": len(landing.uniforms),
        "operations": _DRAW + rates + usual_cost([slot.after_event for slot in program.carried]),
    }
    texts = {
        key: listed(map(str, v)) if isinstance(v, list) else v for key, v in fields.items() if v
    }
    return "Events" + listed((f"{key}={text}" for key, text in texts.items()), "()")


def _cutter(landing: Landing) -> str:
    return "Cutter" if landing.crossing[MET_PARTS].is_constant(0) else "HalvingCutter"


def _may_come_first(program: Program) -> bool:
    """Whether neither the state nor the payoffs depend on when in a step its jumps fall."""
    structure, observed = program.step.stage.structure, program.pricing.observed
    is_followed = observed.heights or observed.integrands
    is_bounded = structure.sde.boundary and not structure.is_still
    return structure.jump_order == math.inf and not (is_followed or is_bounded)
