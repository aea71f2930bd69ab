"""A model's file in C or CUDA, and its header, from the Python module that holds its kernels."""

import hashlib
import math
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

from ...emit.files import C_BANNER
from ...emit.frame import filled_template
from ...emit.setup import SetupFormulas
from ...runtime.data.arguments import NOTHING
from ...runtime.events.stepper import SAME_TIME
from ...runtime.host.inputs import CORRELATION_SLACK
from ...runtime.host.pricer import PAYOFF_NOT_FINITE, TWIN_TIMES
from ...runtime.host.simulator import DATED_AT_ZERO
from ...runtime.ir.lanes import Lanes
from ...runtime.ir.memory import FlatArray, Scalar
from ...runtime.kernels.paths import single_step
from ...runtime.solver import grid, monitor, stability
from ...runtime.solver.description import Model
from ..modules import retargeted
from ..targets import C_TARGET, CUDA_TARGET
from ..text.backend import BLOCK_THREADS, SourceFile
from ..text.kernels import definitions_for, write_kernel
from ..text.names import CNames, c_comment, c_string
from ..text.numbers import c_double
from ..text.printer import wrapped_list
from .hosted import held_tables, hosted

_PROMISES = {  # the runtime's ASSUMPTIONS, in C
    "nonnegative": "p[k] >= 0",
    "nonpositive": "p[k] <= 0",
    "integer": "fmod(p[k], 1) == 0",
    "even": "fmod(p[k], 2) == 0",
    "odd": "fabs(fmod(p[k], 2)) == 1",
}


class StepJob(NamedTuple):
    """The arguments of `single_step`."""

    x: FlatArray
    t: Scalar
    h: Scalar
    dW: FlatArray
    eta: Any
    p: FlatArray


def _one_step(model: Model, job: StepJob) -> Lanes:
    return single_step(model, *job)


def c_files(
    path: Path, module_source: str, setups: Sequence[SetupFormulas], is_cuda: bool
) -> dict[Path, str]:
    """The text of the header beside the path, and of the path itself.

    `setups` has the formulas of the module's model, and of the one that samples any payoff.
    """
    header, members = path.with_suffix(".h"), dict[str, Any]()
    if not header.name.isprintable() or set(header.name) & set("\"'\\?"):
        raise ValueError(f"C cannot include a header named {header.name!r}. Choose a plainer name.")
    exec(retargeted(module_source, "cpu"), members)  # whose machine runs no kernel
    models = [members[name] for name in ("_MODEL", "_MODEL_payoff")[: len(setups)]]
    file, tables = SourceFile(is_cuda), held_tables(models[-1])
    job = StepJob(NOTHING, 0.0, 0.0, NOTHING, NOTHING if models[0].noise.paired else 0.0, NOTHING)
    step = write_kernel(file, "advance", partial(_one_step, models[0]), job, C_TARGET)
    target = CUDA_TARGET if is_cuda else C_TARGET
    walks = [
        hosted(file, *each, tables, target)
        for each in zip(("paths", "payoffs"), models, setups, strict=False)
    ]
    shared = _interface(path.stem, members, models) | {"walks": walks}
    interface = filled_template("c/header.h.jinja", **shared, digest="0")
    shared["digest"] = "0x" + hashlib.sha256(interface.encode()).hexdigest()[:8]
    code = filled_template(
        "c/model.c.jinja",
        **shared,
        header=header.name,
        is_cuda=is_cuda,
        step=step,
        tables={c_comment(repr(name)): each for name, each in tables.items()},
        ahead=definitions_for(file, [step]).declarations,
        definitions=definitions_for(file, [step, *(x["kernel"] for x in walks)]),
        runtime=_constants(),
    )
    return {header: filled_template("c/header.h.jinja", **shared), path: code}


def _interface(stem: str, members: Mapping[str, Any], models: Sequence[Model]) -> dict[str, Any]:
    """What the header declares."""
    model, last, pricer = models[0], models[-1], members.get("_PRICER")
    prefix, fields, places = CNames(True).fresh(stem), CNames(), CNames(True)
    defaults = list(last.defaults.items())[: -1 if pricer else None]  # without the horizon
    names = [c_string(name) for name, _ in defaults]
    return {
        "banner": C_BANNER,
        "summary": c_comment(members["__doc__"].strip()),
        "prefix": prefix,
        "PREFIX": prefix.upper(),
        "strong_order": members["STRONG_ORDER"],
        "weak_order": members["WEAK_ORDER"],
        "state": [places.fresh(name) for name in model.state],
        "model": model,
        "parameters": [
            {
                "field": fields.fresh(name),
                "name": c_comment(literal),
                "default": c_double(math.nan if value is None else value),
                "has_default": value is not None,
                "place": k,
                "promises": (promises := last.assumptions.get(name, ())),
                "condition": " && ".join(_PROMISES[each] for each in promises),
            }
            for k, ((name, value), literal) in enumerate(zip(defaults, names, strict=True))
        ],
        "names": wrapped_list("{", names or ['""'], "}"),
        "longest_name": max(
            (len(name.encode(errors="replace")) for name, _ in defaults), default=0
        ),
        "payoffs": [c_comment(name) for name in members.get("PAYOFFS", ())],
        "fixings": pricer.dates if pricer else 0,
        "wrapped_list": wrapped_list,
    }


def _constants() -> dict[str, Any]:
    """The runtime's own thresholds, places and messages, so that the host code repeats none."""
    found = {**vars(monitor), **vars(grid), **vars(stability)}
    found |= {"SAME_TIME": SAME_TIME, "TWIN_TIMES": TWIN_TIMES, "BLOCK_THREADS": BLOCK_THREADS}
    found |= {"CORRELATION_SLACK": CORRELATION_SLACK}
    texts = {"DATED_AT_ZERO": DATED_AT_ZERO, "PAYOFF_NOT_FINITE": PAYOFF_NOT_FINITE}
    return found | {name: c_string(text) for name, text in texts.items()}
