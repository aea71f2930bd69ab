"""`expectation` for a model with arrays: from its arguments to an `Estimate`."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ...model.arrays.attributes import KeptArrays
from ...model.errors import ModelError
from ...runtime.arrays.description import ArrayForm
from ...runtime.arrays.simulator import joined_parts
from ...runtime.data.arguments import real_number
from ...runtime.data.labels import is_sparse
from ...runtime.host.threads import thread_count
from ..planning.run import Call
from ..result import Estimate, Gradient, Level, Sensitivity
from .levels import LevelLadder, Standing
from .request import ArrayRequest, read_request
from .sampler import ArraySampler

_METHODS = ("auto", "mlmc-nv")
_CHECKS = ("tails", "variation", "audit")


class _Outputs:
    """Turns columns of real numbers into values of the shape that the user asked for."""

    def __init__(self, sampler: ArraySampler) -> None:
        request, shapes = sampler.request, sampler.shapes
        if len(set(shapes)) > 1:
            raise ModelError(
                f"The payoffs have different shapes, {sorted(set(shapes))}, as their free indices "
                "differ. Estimate them in separate calls."
            )
        self.forms = sampler.model.payoffs or [ArrayForm("")]
        self.shapes = {form.name: shapes[0] for form in self.forms}
        strikes = np.broadcast_shapes(*(x.shape for x in request.strikes.values()))
        self.shape = (*[len(shapes)] * (not request.single), *strikes, *shapes[0][bool(strikes) :])
        self.arrays = _labels(request.strikes, shapes[0][1:]) if strikes else {}
        counts = [math.prod(shapes[0])] * len(self.forms)
        firsts = np.cumsum([0, *counts[:-1]])
        pairs = zip(self.forms, firsts, counts, strict=True)
        self.owners = np.concatenate([np.tile(k + np.arange(n), x.parts) for x, k, n in pairs])

    def values(self, columns: np.ndarray, more: Sequence[int] = ()) -> Any:
        """Values, or derivatives of them in an array of a further shape."""
        by_entry = columns.reshape(len(self.owners), -1).T
        found = joined_parts(self.forms, self.shapes, by_entry).T.reshape((*self.shape, *more))
        return found if found.ndim else found.item()

    def sizes(self, columns: np.ndarray, more: Sequence[int] = ()) -> Any:
        """Errors, which for a complex value are distances in the plane."""
        return abs(self.values(columns, more))

    def tolerances(self, columns: np.ndarray, tol: float, rtol: float) -> np.ndarray:
        """Each real column's share of its payoff's tolerance."""
        whole = np.maximum(tol, rtol * np.ravel(self.sizes(columns))).clip(1e-100)
        return np.asarray(whole[self.owners] / np.sqrt(np.bincount(self.owners)[self.owners]))


def _labels(strikes: Mapping[str, np.ndarray], free: Sequence[int]) -> dict[str, np.ndarray]:
    """The arrays of strikes and the free indices of these sizes, shaped to match the values."""
    found = {name: x.reshape(x.shape + (1,) * len(free)).copy() for name, x in strikes.items()}
    return found | {f"index {k + 1}": x for k, x in enumerate(np.indices(free, sparse=True))}


def array_expectation(
    arrays: KeptArrays,
    payoff: Any,
    T: Any,
    x0: Any,
    params: Any,
    wrt: Any,
    tol: float,
    call: Call,
    threads: Any,
    target: str,
    bump: Any = None,
) -> Estimate:
    """Estimate the payoffs of a model with arrays."""
    if not (T := real_number("T", T)) > 0:
        raise ValueError(f"T must be positive, not {T}")
    if call.method not in _METHODS:
        raise ValueError(
            f"A model with arrays or delays is estimated by {_METHODS[1]!r}, and not by "
            f"{call.method!r}: its kernels draw no Sobol points, and other schemes have no loops"
        )
    request = read_request(arrays, payoff, x0, params, wrt, bump)
    scheme = "nv" if call.scheme == "auto" else call.scheme

    def solved(request: ArrayRequest) -> tuple[ArraySampler, _Outputs, Standing]:
        sampler = ArraySampler(request, T, scheme, thread_count(threads), target)
        call.overshoots.extend(sampler.module._SIMULATOR.notes(sampler.run(sampler.data, 1, 1)))
        outputs = _Outputs(sampler)
        tolerances = partial(outputs.tolerances, tol=tol, rtol=call.rtol)
        return sampler, outputs, LevelLadder(sampler, tolerances, call.seed, call.budget).solve()

    if any(map(request.moves_a_delay, request.wrt.values())):
        # A bump of a long delay could span whole periods, which a step of the values cannot.
        *_, values = solved(replace(request, wrt={}))
        request = replace(request, finest_step=T / values.terms[-1].steps)
    sampler, outputs, standing = solved(request)
    own = slice(sampler.width)
    is_unknown = "tails" in standing.failed or "variation" in standing.failed
    gradient = _gradient(sampler, outputs, standing)
    failed = _missed_tolerance(gradient) | standing.failed
    checks = (*_CHECKS, *["derivatives"] * bool(request.demands.tolerances))
    return Estimate(
        value=outputs.values(standing.value[own]),
        stderr=outputs.sizes(standing.stderr[own]) + (math.inf if is_unknown else 0),
        bias=outputs.sizes(standing.bias[own]),
        converged=not failed,
        method=f"mlmc-{scheme}",
        cost=call.budget.steps,
        levels=tuple(
            Level(
                term.parts.bit_length() - 1,
                term.steps,
                term.sums.count,
                outputs.values(term.sums.mean[own]),
                outputs.sizes(np.sqrt(term.sums.variance[own])) ** 2,
                outputs.sizes(term.sums.kurtosis[own].clip(max=1e300)),
                term.sums.count * term.cost,
            )
            for term in standing.terms
        ),
        gradient=gradient,
        tol=outputs.sizes(standing.tol) if call.rtol else tol,
        seed=call.seed % 2**64,
        extrapolated=False,
        warnings=tuple(failed.values()),
        checks={name: name not in failed for name in checks},
        scheme=scheme,
        rtol=call.rtol or None,
        arrays=outputs.arrays,
    )


def _gradient(sampler: ArraySampler, outputs: _Outputs, standing: Standing) -> Gradient:
    """The derivatives. A central difference errs by a third of its gap from the wider one."""
    found, demands = Gradient(), sampler.request.demands
    given = {**sampler.request.defaults.params, **sampler.request.params}
    for key, name, shape, columns, wider, bumps in sampler.derivatives:
        value, bias = standing.value[columns], standing.bias[columns]
        if bumps:
            bias = bias + abs(standing.value[wider] - value) / 3
        numbers = [outputs.values(value, shape)]
        numbers += [outputs.sizes(x, shape) for x in (standing.stderr[columns], bias)]
        if is_sparse(matrix := given.get(name)) and len(shape) == 1:
            numbers = [x[..., _sorted_places(matrix)] for x in numbers]
        value, stderr, bias = numbers
        method = "pathwise" if bumps is None else "differences"
        found[key] = Sensitivity(value, stderr, bias, method, demands.tolerance(name))
    return found


def _missed_tolerance(gradient: Gradient) -> dict[str, str]:
    """The failed check and its warning, if a derivative's errors add up to over its tolerance."""
    for key, each in gradient.items():
        if each.tol and not (error := np.max(np.hypot(each.stderr, each.bias))) <= each.tol:
            advice = ", or give it a smaller bump" * (each.method == "differences")
            return {
                "derivatives": f"The tolerance {each.tol:g} of the derivative in {key} was not "
                f"met: the error is about {error:.2g}. Raise the tolerance{advice}."
            }
    return {}


def _sorted_places(matrix: Any) -> np.ndarray:
    """For each link of `matrix.tocsr()`, its place once the rows are sorted and repeats merged."""
    links = matrix.tocsr().tocoo()
    flat = np.ravel_multi_index((links.row, links.col), links.shape)
    return np.unique(flat, return_inverse=True)[1]
