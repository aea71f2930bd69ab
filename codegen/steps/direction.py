"""Whether a step is right for a negative h."""

from ..flows.solution import FlowFamily
from ..schemes.flow import FieldPart
from ..schemes.integrators import ClosedForm
from .step import Step

_TWO_WAY = {FlowFamily.INTEGRAL, FlowFamily.LINEAR, FlowFamily.GEOMETRIC, FlowFamily.LOG_LINEAR}


def why_forward_only(step: Step) -> str:
    """The reason and what to do, or "" if time may run backwards."""
    structure, sde = step.stage.structure, step.stage.sde
    rewrite = "Write the model in the reversed time, with the sign of its drift changed"
    if sde.events:
        return f"it has events. {rewrite}"
    if (
        not step.near_edge.is_constant(False)
        or sde.boundary
        or structure.cusps
        or structure.time_poles
    ):
        return f"its laws near boundaries and poles hold forwards only. {rewrite}"
    if step.scheme.is_implicit and not structure.is_additive:
        return f"its noise depends on the state. {rewrite}"
    if sde.calculus != step.scheme.calculus and structure.ito_drift != structure.stratonovich_drift:
        return f"its Ito-Stratonovich correction would have the wrong sign. {rewrite}"
    for flow in step.flows:
        method = flow.integrator
        families = method.solution.families if isinstance(method, ClosedForm) else ()
        if FieldPart.DRIFT in flow.part and not _TWO_WAY.issuperset(families):
            return 'its drift was solved for forward time. Compile it with flows="rk4"'
    return ""
