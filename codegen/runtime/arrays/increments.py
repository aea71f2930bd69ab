"""The noise of a step of a model with arrays.

Its counters are those of `NoiseStream`, with the entries of the drivers numbered in turn. So the
same model written out has the same noise.
"""

from __future__ import annotations

from ..ir.control import Variable, either, repeat, when
from ..ir.lanes import Lanes, as_word, lift, select, spread, to_float
from ..kernels.paths import GIVEN, NORMAL
from ..math.elementary import sqrt
from ..random.noise import one_to_two, philox, two_normals
from ..targets.backend import WORD
from .extents import ENTRY_LANES
from .views import DenseView
from .workspace import Workspace, entry_count

NO_NOISE = -1  # a kind of `NoiseSource`, whose increments are 0
_JUMP_DRAW = 2**32 - 1  # the number of the draw that seeds a path's jumps, which no entry has


def draw_increments(work: Workspace, k: Lanes, h: Lanes, follows: Lanes) -> None:
    """Fill in the increments and eta of step k. If it `follows` step k - 1, normals are spare."""
    source, trace = work.job.source, work.trace
    increments, [eta] = work.views(trace.increments), work.views([trace.eta])
    draws = sum(map(entry_count, increments), lift(0, WORD))
    with when(source.kind.equals(NORMAL)):
        with repeat(source.merged) as part:
            _add_normals(work, source.first_step + k * source.merged, part, h, follows)
        if work.model.signs:
            with when(work.team.is_leader):
                eta.store([], _sign(work, source.first_step + (k + 1) * source.merged - 1, draws))
    with when(source.kind.equals(GIVEN)):
        steps = work.job.timeline.steps
        work.read_rows(increments, source.dW, k * draws, steps * draws)
        if work.model.signs:
            work.read_rows([eta], source.eta, k, steps)
    work.team.wait()


def _add_normals(work: Workspace, first: Lanes, part: Lanes, h: Lanes, follows: Lanes) -> None:
    """Add one step of the seed's noise to the increments, and scale them after the last."""
    source, step = work.job.source, first + part
    is_odd = (step & 1).equals(1)
    is_fresh = ~is_odd | (~follows & part.equals(0))
    is_merged, is_last = part > 0, part.equals(source.merged - 1)
    scale = select(is_last, sqrt(h) * (1.0 / sqrt(to_float(source.merged))), 1.0)

    def add(increment: DenseView, spare: DenseView, before: Lanes) -> None:
        with work.flat_entries(increment, ENTRY_LANES) as (places, number):

            def drawn() -> list[Lanes]:
                counter = (step >> 1) | ((before + number.words()) << 32)
                even, odd = two_normals(*philox(work.path, counter, source.seed))
                spare.store(places, odd)
                return [spread(select(is_odd, odd, even), work.loops.shape)]

            [z] = either(is_fresh, drawn, lambda: [spare[places]])
            [total] = either(is_merged, lambda: [increment[places] + z], lambda: [z], likely=False)
            increment.store(places, total * scale)

    before = lift(0, WORD)
    views = work.views(work.trace.increments), work.views(work.trace.spare_normals)
    for increment, spare in zip(*views, strict=True):
        add(increment, spare, before)
        before = before + entry_count(increment)


def _sign(work: Workspace, step: Lanes, draws: Lanes) -> Lanes:
    """Return eta, from the spare bits of the step's last draw or by turns."""
    counter = (step >> 1) | ((draws - 1) << 32)
    _, spare = philox(work.path, counter, work.job.source.seed)
    bits = select(work.job.options.alternates > 0, step & 1, spare & (lift(4, WORD) << (step & 1)))
    return select(bits.equals(0), 1.0, -1.0)


def firing_seed(work: Workspace) -> Lanes:
    """Return the number between 1 and 2 whose digits seed each path's jumps, or eta's first."""
    source = work.job.source
    word, _ = philox(work.path, source.first_step | (lift(_JUMP_DRAW, WORD) << 32), source.seed)
    seed = Variable(one_to_two(word))
    if work.model.has_random_jumps:
        with when(source.kind.equals(GIVEN)):
            seed.set(abs(source.eta[work.path * work.job.timeline.steps]))
    return seed.get()


def firing_words(seed: Lanes, event: int, entry: Lanes, firing: Lanes, draw: int) -> list[Lanes]:
    """Return two random words for one firing of one entry's event, whatever the grid."""
    return list(philox(entry | (firing << 32), lift(event << 32 | draw, WORD), as_word(seed)))
