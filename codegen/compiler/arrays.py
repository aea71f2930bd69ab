"""The pipeline for a model with arrays: system → structure → loops and their calls → source."""

from collections.abc import Sequence

from ..emit.array_module import print_array_module
from ..loops.array_program import array_program
from ..model.arrays.defaults import ArrayDefaults
from ..model.arrays.system import ArraySystem
from ..model.errors import ModelError
from ..output.stages import stage
from ..program.graph import MOST_NODES, TooLarge
from ..schemes.catalogue import choose_scheme
from ..structure.array_structure import ArrayStructure

_REFUSED = {
    "stiff": "it factors the drift's Jacobian entry by entry. Use more steps",
    "gs": "it needs a term for every pair of drivers",
    "nn": 'NV does as it does wherever a family\'s fields do not commute. Use scheme="nv"',
    "strang32": 'it has no loops for its areas. Use scheme="nv"',
    "split": 'it takes the exponential of a matrix that is written out. Use scheme="nv"',
}
_NEEDS_HISTORY = "it has no stages that store and recall the past. For a fast rate, use more steps"


def array_source(
    system: ArraySystem,
    scheme: str,
    flows: str,
    equations: Sequence[str],
    defaults: ArrayDefaults,
    wrt: Sequence[str] | None = None,
) -> str:
    """The module of a model with arrays. With `wrt`, it has a reverse pass for those parameters."""
    chosen = choose_scheme(scheme, flows)
    if scheme in _REFUSED:
        raise ModelError(
            f'A model with arrays or delays is stepped by scheme="nv" or "euler". "{scheme}" is '
            f"left out, as {_NEEDS_HISTORY if system.delayed else _REFUSED[scheme]}."
        )
    try:
        with stage("program"):
            program = array_program(ArrayStructure(system), chosen, flows, wrt)
    except TooLarge:
        raise ModelError(
            f"One entry's step takes more than {MOST_NODES:,} operations, which is the limit. "
            "Write long sums with sympy.Sum, so that they stay loops."
        ) from None
    with stage("source"):
        return print_array_module(program, equations, defaults)
