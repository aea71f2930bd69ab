"""The noise of a step of a model with arrays.

Its counters are those of `NoiseStream`, with the entries of the drivers numbered in turn. So the
same model written out has the same noise.
"""

from __future__ import annotations

from ..ir.control import Variable, either, repeat, when
from ..ir.lanes import Lanes, as_word, lift, rounded, select, to_float
from ..kernels.paths import GIVEN, NORMAL
from ..math.elementary import sqrt
from ..random.noise import one_to_two, philox, two_normals
from ..targets.backend import FLOAT, WORD
from .extents import ENTRY_LANES
from .views import DenseView
from .workspace import Workspace, entry_count, total_entries

NO_NOISE = -1  # a kind of `NoiseSource`, whose increments are 0
_JUMP_DRAW = 2**32 - 1  # the number of the draw that seeds a path's jumps, which no entry has


class IncrementSource:
    """Fills in the increments and eta of each step.

    A counter serves two steps. The second's increments go beside the copy of the state that the
    first step writes, so the next step finds them in place.
    """

    def __init__(self, work: Workspace) -> None:
        self.work, self.spare_for = work, Variable(0.0, kind=FLOAT)  # the length of that step

    def forget(self) -> None:
        """Drop any spare increments, as the next step is not the one that they are for."""
        self.spare_for.set(0.0)

    def draw(self, k: Lanes, h: Lanes) -> None:
        """Fill them in for step k."""
        work, source = self.work, self.work.job.source
        increments, [eta] = work.views(work.trace.increments), work.views([work.trace.eta])
        draws = total_entries(increments)
        first = source.first_step + k * source.merged
        last = first + (source.merged - 1)
        with when(source.kind.equals(NORMAL)):
            is_spare = self.spare_for.get().equals(h) & (first & 1).equals(1)
            with repeat(select(is_spare, 0, (last >> 1) - (first >> 1) + 1)) as count:
                _add_normals(work, (first >> 1) + count, first, last, h)
            self.spare_for.set(select(source.merged.equals(1), h, 0.0))
            if work.model.signs:
                with when(work.team.is_leader):
                    eta.store([], _sign(work, last, draws))
        with when(source.kind.equals(GIVEN)):
            steps = work.job.timeline.steps
            work.read_rows(increments, source.dW, k * draws, steps * draws)
            if work.model.signs:
                work.read_rows([eta], source.eta, k, steps)
        work.team.wait()


def _add_normals(work: Workspace, pair: Lanes, first: Lanes, last: Lanes, h: Lanes) -> None:
    """Add to the increments those of a pair of the seed's steps that lie from first to last."""
    source, has_even, has_odd = work.job.source, 2 * pair >= first, 2 * pair + 1 <= last
    root, is_later = sqrt(h) * (1.0 / sqrt(to_float(source.merged))), 2 * pair > first
    scale = select(2 * pair + 1 >= last, root, 1.0)

    def add(increment: DenseView, spare: DenseView, before: Lanes) -> None:
        with work.flat_entries(increment, ENTRY_LANES) as (places, number):
            counter = pair | ((before + number.words()) << 32)
            even, odd = map(rounded, two_normals(*philox(work.path, counter, source.seed)))
            spare.store(places, odd * root)

            def summed() -> list[Lanes]:
                so_far = select(is_later, increment[places], 0.0) + select(has_even, even, 0.0)
                return [so_far + select(has_odd, odd, 0.0)]

            [total] = either(is_later | has_odd, summed, lambda: [even], likely=False)
            increment.store(places, total * scale)

    before = lift(0, WORD)
    views = work.views(work.trace.increments), work.views(work.trace.next_increments)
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
            seed.set(abs(source.eta[work.row * work.job.timeline.steps]))
    return seed.get()


def firing_words(seed: Lanes, event: int, entry: Lanes, firing: Lanes, draw: int) -> list[Lanes]:
    """Return two random words for one firing of one entry's event, whatever the grid."""
    return list(philox(entry | (firing << 32), lift(event << 32 | draw, WORD), as_word(seed)))
