"""A report as plain data, in its versioned format."""

import math
from collections.abc import Mapping
from typing import Any

import sympy as sp

from ..model.fields import Field
from ..model.sde import SDE
from ..symbolic.trees import size
from .report import Report
from .verdict import Verdict
from .witness import Leak, Shortfall, Witness

FORMAT = 1
_LONGEST = 3000  # nodes in an expression that is written out


def as_dict(report: Report) -> dict[str, Any]:
    sde = report.sde
    events = [
        {"name": e.name, "text": e.text, "commutes": _verdict(e.commutes, sde)}
        for e in report.events
    ]
    return {
        "format": FORMAT,
        "model": {
            "name": sde.name,
            "state": [x.name for x in sde.state],
            "drivers": list(sde.drivers),
            "parameters": [p.name for p in sde.parameters],
            "time": None if sde.time is None else sde.time.name,
            "calculus": sde.calculus,
        },
        "params": _numbers(report.params),
        "mixed": report.mixed,
        "fields": [
            {
                "index": entry.index,
                "components": _texts(entry.components),
                "flow": {
                    "method": entry.method,
                    "detail": entry.detail,
                    "closed_form": _texts(entry.closed_form),
                },
                "rk4_error": _texts(entry.rk4_error),
            }
            for entry in report.fields
        ],
        "brackets": [
            {"pair": list(pair), "components": _texts(b)} for pair, b in report.brackets.items()
        ],
        "commutativity": _verdict(report.commutativity, sde),
        "exactness": _verdict(report.exactness, sde),
        "hormander": _verdict(report.hormander, sde),
        "invariants": [
            {"quantity": str(e), "conserved": _verdict(found, sde), "kept": found.kept}
            for e, found in report.invariants.items()
        ],
        "strong_order": "exact" if report.strong_order == math.inf else report.strong_order,
        "guaranteed": report.is_guaranteed,
        "theorem": f"{report.theorem} {report.guarantee}",
        "hypotheses": {
            name: {"statement": h.statement, "status": h.status, "detail": h.detail}
            for name, h in report.hypotheses.items()
        },
        "jumps": list(report.jumps),
        "advice": report.advice,
        "notes": list(report.notes),
    } | ({"events": events} if events else {})


def _verdict(verdict: Verdict, sde: SDE) -> dict[str, Any]:
    return {
        "holds": verdict.holds,
        "reason": verdict.reason,
        "witness": verdict.witness and _witness(verdict.witness, sde),
        "conditions": [_texts(condition) for condition in verdict.conditions],
    }


def _witness(found: Witness | Shortfall | Leak, sde: SDE) -> dict[str, Any]:
    point = _texts(found.point)
    if isinstance(found, Shortfall):
        return {"point": point, "rank": found.rank}
    if isinstance(found, Leak):
        return {"point": point, "change": str(found.change)}
    bracket = _texts(dict(zip(sde.state, found.bracket, strict=True)))
    return {"pair": list(found.pair), "point": point, "bracket": bracket}


def _texts(field: Field | None) -> dict[str, str | None] | None:
    if field is None:
        return None
    return {x.name: str(e) if size(e) <= _LONGEST else None for x, e in field.items()}


def _numbers(values: Mapping[sp.Symbol, sp.Expr]) -> dict[str, float]:
    return {x.name: float(value) for x, value in values.items()}
