"""Refusing a model whose step is too large to compile, before the work is done."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager

from ..flows.solve import LONGEST_CHAIN
from ..model.errors import ModelError
from ..model.sde import SDE
from ..program.dense import dense_sums
from ..program.graph import MOST_NODES, TooLarge
from ..schemes.scheme import Scheme
from ..symbolic.dependence import coupled_groups
from ..symbolic.trees import symbols_in

_NUMERIC_READS = 4  # of a drift with no closed form, by a splitting: two halves of two stages


@contextmanager
def within_limits(sde: SDE, schemes: Sequence[Scheme]) -> Iterator[None]:
    """Raise `ModelError` if the step that is built within takes too many operations.

    A count of the formulas' operations catches most at once, and the graph's limit the rest.
    """
    has_flows = any(scheme.has_flows for scheme in schemes)
    once = _varying_operations(sde)
    try:
        if once > MOST_NODES or (
            has_flows and _NUMERIC_READS * once > MOST_NODES and _is_coupled(sde)
        ):
            raise TooLarge
        yield
    except TooLarge:
        advice = (
            'Try scheme="euler", which reads each coefficient once a step'
            if has_flows and 2 * once < MOST_NODES
            else "Write a term that many equations share in the same form in each, such as a mean "
            "field in place of all pairs; long sums of numbers times the same terms are cheap"
        )
        raise ModelError(
            f"One step of this model takes more than {MOST_NODES:,} operations, which is the "
            f"limit. {advice}."
        ) from None


def _varying_operations(sde: SDE) -> int:
    """A lower bound for one reading of the drift. Sums that begin alike share that part."""
    drift = tuple((x, b) for x, b in zip(sde.state, sde.drift, strict=True) if b != 0)
    dense, state = dense_sums(drift, frozenset(sde.parameters)), frozenset(sde.state)
    seen, stack, operations = set(), list(sde.drift), dict[object, int]()
    while stack and len(operations) <= MOST_NODES:
        if (e := stack.pop()) in seen or e.is_Atom or state.isdisjoint(symbols_in(e)):
            continue
        seen.add(e)
        if dense and e in dense.rests:
            stack.append(dense.rests[e])
            continue
        if e.is_Add:
            so_far, *terms = (term for term in e.args if not state.isdisjoint(symbols_in(term)))
            for term in terms:
                so_far = operations.setdefault((so_far, term), len(operations))
        elif not (e.is_Mul and e.args[0].is_negative):  # a sum subtracts what may be counted
            operations.setdefault(e, len(operations))
        stack += e.args
    return len(operations)


def _is_coupled(sde: SDE) -> bool:
    """Whether it has too long a cycle of dependence for any closed form."""
    reads = zip(sde.state, map(symbols_in, sde.drift), strict=True)
    links = [(x, y) for x, symbols in reads for y in symbols.intersection(sde.state)]
    return any(len(group) > LONGEST_CHAIN for group in coupled_groups(links))
