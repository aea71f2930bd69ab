"""The hypotheses of the paper's theorems, each judged as holds, fails or unknown."""

from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

import sympy as sp

from ..model.errors import ModelError
from ..model.expressions import listing
from ..model.fields import Field, directional
from ..model.sde import SDE
from ..structure.drifts import loadings, stratonovich_drift
from ..structure.jumps import clashes
from ..structure.points import region, trial_points
from ..symbolic.derivatives import derivative
from ..symbolic.discontinuities import find_discontinuity
from ..symbolic.enclosure import Enclosure, Undefined
from ..symbolic.growth import is_bounded, is_certain_jump, is_smooth, unbounded_as
from ..symbolic.tidy import tidy
from ..symbolic.trees import natural_key, size, symbols_in

Status = Literal["holds", "fails", "unknown"]
Finding = tuple[Status, str]

_HOLDS: Finding = ("holds", "")
_LARGEST = 2000  # nodes in an expression that is still examined
_MOST_PRODUCTS, _MOST_UNKNOWNS = 3000, 8


@dataclass(frozen=True)
class Hypothesis:
    name: str
    statement: str
    status: Status
    detail: str


def judge_hypotheses(sde: SDE, noise: Mapping[str, Field], mixed: bool) -> tuple[Hypothesis, ...]:
    """The status of each of the paper's hypotheses.

    `noise` is the Brownian fields by label: those of independent drivers if `mixed`.
    """
    judge = _Judge(sde)
    given = {f"the coefficient of {w}": f for w, f in zip(sde.drivers, loadings(sde), strict=True)}
    with suppress(ModelError):  # a jump in the diffusion, which is found in the noise itself
        given["the Stratonovich drift"] = stratonovich_drift(sde)
    entries = [(f"{label} in d{x}", e) for label, f in given.items() for x, e in f.items()]
    findings = {
        ("lipschitz", "σ⁰ and each σʲ are Lipschitz"): _all(
            judge.lipschitz(e, label) for label, e in entries
        ),
        ("lipschitz_correction", "each ∂σʲσʲ is Lipschitz"): _all(
            _corrections(judge, noise, mixed)
        ),
        ("smooth", "the fields are smooth, with derivatives of polynomial growth"): _all(
            judge.smooth(e, label) for label, e in entries
        ),
        ("no_boundary", "no boundary absorbs or reflects"): (
            ("fails", f"one is declared for {listing(sde.boundary)}") if sde.boundary else _HOLDS
        ),
        ("rk4_stability", "each σʲ is affine, or bounded with a Lipschitz derivative"): _stability(
            judge, noise, mixed
        ),
    }
    if sde.events:
        reasons = [found.reason for _, found in clashes(sde, with_drift=True)]
        key = (
            "events_commute",
            "every event but the dated ones is proved to commute with the flows",
        )
        findings[key] = ("fails", reasons[0]) if reasons else _HOLDS
    return tuple(Hypothesis(*key, *finding) for key, finding in findings.items())


def _all(findings: Iterable[Finding]) -> Finding:
    """The first failure; else the first unknown; else it holds."""
    worst, unknowns = _HOLDS, 0
    for finding in findings:
        if finding[0] == "fails":
            return finding
        if finding[0] == "unknown":
            worst, unknowns = (worst if unknowns else finding), unknowns + 1
            if unknowns == _MOST_UNKNOWNS:
                break
    return worst


class _Judge:
    """Judges one expression: in the state, and uniformly over a bounded range of time."""

    def __init__(self, sde: SDE) -> None:
        self.sde = sde
        self.space = {x: region(sde)[x] for x in sde.state}
        self.domain = dict(self.space)
        if sde.time is not None:
            self.domain[sde.time] = sp.S.Zero, sp.Dummy("T", positive=True)
        self.points = list(trial_points(sde, 2))

    def partials(self, expr: sp.Expr) -> Iterator[tuple[sp.Symbol, sp.Expr]]:
        for x in sorted((x for x in symbols_in(expr) if x in self.space), key=natural_key):
            yield x, tidy(derivative(expr, x))

    def bounded(self, expr: sp.Expr, what: str) -> Finding:
        if size(expr) <= _LARGEST and is_bounded(expr, self.domain):
            return _HOLDS
        for point in self.points:
            if place := unbounded_as(expr, self.space, point):
                exponents = set().union(*(symbols_in(power.exp) for power in expr.atoms(sp.Pow)))
                values = [
                    f"{p} = {float(point[p]):g}" for p in self.sde.parameters if p in exponents
                ]
                at = f", for {listing(values)}" if values else ""
                return "fails", f"{what} is unbounded as {place}{at}"
        return "unknown", f"no bound was found for {what}"

    def lipschitz(self, expr: sp.Expr, label: str) -> Finding:
        if size(expr) > _LARGEST:
            return "unknown", f"{label} is too long to examine"
        what = f"{label}, {expr}," if size(expr) < 25 else label
        partials = self.partials(expr)
        # Stored reports have this wording.
        finding = _all(self.bounded(each, f"the slope in {x} of {what}") for x, each in partials)
        if finding[0] == "holds" and (where := find_discontinuity(expr, self.space, self.space)):
            return self._at_jump(expr), f"{what} may jump {where}"
        return finding

    def _at_jump(self, expr: sp.Expr) -> Status:
        certain = any(is_certain_jump(expr, self.space, point) for point in self.points)
        return "fails" if certain else "unknown"

    def smooth(self, expr: sp.Expr, label: str) -> Finding:
        if size(expr) <= _LARGEST and is_smooth(expr, self.domain):
            return _HOLDS
        for x, partial in self.partials(expr) if size(expr) <= _LARGEST else ():
            if where := find_discontinuity(partial, self.space, self.space):
                return self._at_jump(partial), f"the slope of {label} may jump {where}"
            for part in (partial, derivative(partial, x)):
                for point in self.points[:1]:
                    if place := unbounded_as(part, self.space, point, finite_only=True):
                        return "fails", f"a derivative of {label} is unbounded as {place}"
        return "unknown", f"{label} is not built from functions known to be smooth throughout"

    def curvatures(self, field: Field) -> list[sp.Expr]:
        partials = (partial for e in field.values() for _, partial in self.partials(e))
        return [
            second for partial in partials for _, second in self.partials(partial) if second != 0
        ]

    def is_affine(self, field: Field) -> bool:
        partials = [partial for e in field.values() for _, partial in self.partials(e)]
        constant = all(symbols_in(partial).isdisjoint(self.space) for partial in partials)
        return constant and not any(
            find_discontinuity(e, self.space, self.space) for e in field.values()
        )

    def is_curved(self, field: Field) -> bool:
        for point in self.points:
            with suppress(Undefined):
                if any(map(Enclosure(point).sign, self.curvatures(field))):
                    return True
        return False


def _corrections(judge: _Judge, noise: Mapping[str, Field], mixed: bool) -> Iterator[Finding]:
    if mixed:
        for label, field in noise.items():
            for x, e in directional(field, field).items():
                yield judge.lipschitz(tidy(e), f"∂{label}{label} in d{x}")
        return
    # A mixed ∂σʲσʲ is a sum of these products, which may cancel: so a failure decides nothing.
    products = (
        e for u in noise.values() for v in noise.values() for e in directional(u, v).values()
    )
    for count, e in enumerate(products):
        if count == _MOST_PRODUCTS:
            yield "unknown", "there are too many terms to examine"
            return
        status, detail = judge.lipschitz(e, "a term")
        if status != "holds":
            yield "unknown", detail
            return


def _stability(judge: _Judge, noise: Mapping[str, Field], mixed: bool) -> Finding:
    """The two sufficient conditions that the paper gives for its hypothesis on RK4."""
    if any(size(e) > _LARGEST for field in noise.values() for e in field.values()):
        return "unknown", "the fields are too long to examine"
    curved = {label: field for label, field in noise.items() if not judge.is_affine(field)}
    finding = _all(_bounded_and_smooth(judge, label, field) for label, field in curved.items())
    if mixed or not curved or (finding[0] == "holds" and len(curved) == len(noise)):
        return finding
    return "unknown", "the mixed fields were not written out"


def _bounded_and_smooth(judge: _Judge, label: str, field: Field) -> Finding:
    def findings() -> Iterator[Finding]:
        for x, e in field.items():
            yield judge.bounded(e, f"its component for {x}")
            yield judge.lipschitz(e, f"its component for {x}")
            yield from (
                judge.lipschitz(partial, "its derivative") for _, partial in judge.partials(e)
            )

    status, detail = _all(findings())
    if status == "holds":
        return _HOLDS
    if not judge.is_curved(field):
        return "unknown", f"{label} was not shown to be affine, and {detail}"
    return status, f"{label} is not affine, and {detail}"
