"""A program's events, as the runtime's `Events`."""

from ..program.schedule import usual_cost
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
    fields = {
        "names": listed(literal(structure.title_of(k)) for k in landing.order),
        "clocks": clocks,
        "timer": clocks and ("TimedClocks" if is_timed else "Clocks"),
        "dated": [k for k, event in enumerate(events) if event.at],
        "thresholds": [k for k, event in enumerate(events) if event.when is not None],
        "edges": len(landing.touched),
        "cutter": landing.touched and "through_crossings",
        "normals": len(landing.normals),
        "uniforms": len(landing.uniforms),
        "operations": _DRAW + rates + usual_cost([slot.after_event for slot in program.carried]),
    }
    texts = {
        key: listed(map(str, v)) if isinstance(v, list) else v for key, v in fields.items() if v
    }
    return "Events" + listed((f"{key}={text}" for key, text in texts.items()), "()")
