"""The delay lines of a model, and the calls that store its past in them and recall it."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

from ..model.arrays.entries import Array, Recall, Use
from ..runtime.arrays.delay_taps import LINEAR, NEAREST, VARIANCE_KEEPING
from ..schemes.scheme import Scheme
from ..structure.array_structure import ArrayStructure
from .calls import CallWriter, Computed, DelayCalled, Values
from .flows import stand_in
from .scopes import Clamped, KeptDifference


class LinePlan(NamedTuple):
    """An array whose past is stored."""

    source: Array
    variables: tuple[str, ...]  # that it reads
    is_centred: bool  # as the runtime's `DelayLine` has it


class InputPlan(NamedTuple):
    """A delayed input, and how it is read from its line."""

    array: Array
    recall: Recall
    line: int
    interpolation: str
    lead: float  # in steps: how long after a step's start it stands for
    is_sharp: bool


class DelayPlan(NamedTuple):
    lines: Sequence[LinePlan]
    inputs: Sequence[InputPlan]

    def store(
        self,
        writer: CallWriter,
        values: Values,
        uses: Collection[Use],
        at: float = 0.0,
        is_final: bool = False,
    ) -> None:
        """Write the calls that store the lines of these uses, at this share of the step."""
        numbers = list(dict.fromkeys(x.line for x in self.inputs if x.recall.use in uses))
        writer.section = "what is read later" if is_final else "what the shortest delays read"
        found = writer.resolved([self.lines[k].source for k in numbers], values, at)
        for k, array in zip(numbers, found, strict=True):
            action = "record" if is_final else "foresee"
            call = DelayCalled(action, [array], [], {"line": k, "at": at}, writer.section)
            writer.calls.append(call)

    def recalled(
        self, writer: CallWriter, values: Values, uses: Collection[Use], at: float = 0.0
    ) -> Values:
        """The values, with the delayed inputs of these uses read at this share of the step."""
        found = dict(values)
        for k, (array, recall, line, *_) in enumerate(self.inputs):
            if recall.use in uses:
                found[array] = Computed(array.name, array.shape)
                numbers, both = (
                    {"line": line, "input": k, "at": at},
                    ([values[array]], [found[array]]),
                )
                writer.calls.append(DelayCalled("recall", *both, numbers, "delayed values"))
        return found

    def at_present(self, writer: CallWriter, values: Values, *uses: Use) -> Values:
        """The values, with the delayed inputs of these uses read between two steps."""
        self.store(writer, values, uses)
        return self.recalled(writer, values, uses)

    def at_step_end(self, writer: CallWriter, start: Values, half: Values, now: Values) -> Values:
        """The values before the drift's second half, with its inputs read at the step's end.

        A delay below a step needs the state there, which repeating the first half's move foresees.
        """
        structure, formulas, given = writer.writer.structure, {}, dict(now)
        recalls = [x.recall for x in self.inputs if x.recall.use is Use.DRIFT]
        for x in dict.fromkeys(x for recall in recalls for x in structure.variables_of(recall)):
            if half[x] is not start[x]:
                before, after = stand_in(x, "at the start"), stand_in(x, "after half the drift")
                moved, ends = x.own + KeptDifference(after.own, before.own), structure.system.domain
                formulas[x] = Clamped(moved, *ends[x]) if x in ends else moved
                given |= {before: start[x], after: half[x]}
        writer.section = "the state at the end of the step, foreseen"
        foreseen = writer.evaluate("foreseen", formulas, given, "The first half's move again.")
        self.store(writer, {**now, **foreseen}, [Use.DRIFT], at=1.0)
        return self.recalled(writer, now, [Use.DRIFT], at=1.0)


def delay_plan(structure: ArrayStructure, scheme: Scheme) -> DelayPlan:
    """Plan a line for each array that is read later, and an input for each way to read one."""
    system, lines, inputs = structure.system, dict[LinePlan, int](), []
    for array, recall in system.delayed.items():
        variables = structure.variables_of(recall)
        names = tuple(x.name for x in system.variables if not {*x.arrays}.isdisjoint(variables))
        is_smooth = scheme.has_flows and not structure.jumps_in_time(recall)
        may_start_apart = not system.histories.keys().isdisjoint(names)
        is_centred = is_smooth and may_start_apart and recall.use is Use.DRIFT
        line = lines.setdefault(LinePlan(recall.source.array, names, is_centred), len(lines))
        if (
            recall.use is Use.EVENT
        ):  # a count must stay whole there. Elsewhere its mean matters more
            interpolation = NEAREST if {*variables}.isdisjoint(structure.flowing) else LINEAR
        else:  # a negative weight could make a rate negative
            interpolation = VARIANCE_KEEPING if is_smooth and recall.use is not Use.RATE else LINEAR
        lead = 0.5 * (scheme.has_flows and recall.use is Use.NOISE)
        inputs.append(
            InputPlan(array, recall, line, interpolation, lead, structure.is_read_sharply(array))
        )
    return DelayPlan(list(lines), inputs)
