"""The model's own section of a module with arrays: its loops, and the functions that call them."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence

import sympy as sp

from ..loops.array_events import EventProgram
from ..loops.array_program import ArrayProgram, CallList
from ..loops.calls import Computed, DelayCalled
from ..loops.entry_loops import EntryLoop, lane_axis
from ..loops.entry_steps import ETA
from ..model.arrays.entries import Array, Sizes, axes_for
from ..runtime.arrays.extents import ENTRY_LANES
from .names import Names, prose
from .paste import runtime_names
from .printer import Globals
from .scopes import INDEX_NAMES, ScopePrinter
from .text import ONE_LINE, indented, listed, number

_FUNCTIONS = {
    "constants": "",
    "step": "x, dW, eta, fixed",
    "rates": "x, fixed",
    "conditions": "x, fixed",
    "payoffs": "x, fixed",
    "remember": "x, fixed",
    "recall": "x, fixed",
}
_RESERVED = {*_FUNCTIONS, *INDEX_NAMES, "p", "data", "loops", "stage", "x", "dW", "eta", "fixed"}
_RESERVED |= {"marks", "change", "sums", "seeds", "adjoints", "past", "math", "np", "_"}
_HEAD = 32  # columns before a call's arguments that a line has beside `ONE_LINE` and its indent


def _function(head: str, lines: Sequence[str]) -> list[str]:
    """A function's lines. What it unpacks and never reads is named `_`."""
    uses = Counter(re.findall(r"\w+", "\n".join(lines)))

    def blanked(targets: re.Match[str]) -> str:
        return re.sub(r"\w+", lambda name: name[0] if uses[name[0]] > 1 else "_", targets[0])

    body = [re.sub(r"^\[[\w,\s]+\](?= = )", blanked, line) for line in lines]
    return [f"def {head}:", *indented(body), ""]


def _unpacked(names: Sequence[str], source: str) -> list[str]:
    return [f"{listed(names)} = {source}"] if names else []


class DynamicsPrinter:
    """Prints the body of a module's `_dynamics`."""

    def __init__(self, program: ArrayProgram) -> None:
        self.program, self.system = program, program.system
        places = {name: k for k, name in enumerate(self.system.tables)}
        self.module = Globals(Names(_RESERVED | runtime_names()), places)
        fresh = self.module.names.fresh
        reals = [(each.name, x) for each in self.system.parameters for x in each.reals]
        self.parameters = {x: fresh(x.name) for _, x in reals}
        wanted = (x for name, x in reals if name in program.differentiated)
        self.gradients = {x: fresh(f"{x.name} adjoint", longest=24) for x in wanted}
        self.loops = {loop: fresh(loop.name, longest=24) for loop in program.loops}

    def printer(self, views: bool = False) -> ScopePrinter:
        return ScopePrinter(self.system, self.module, self.parameters, views)

    def lines(self) -> list[str]:
        lines = _unpacked(list(self.parameters.values()), "p")
        lines += ["past = DelayCalls(loops)"] * bool(self.system.delayed)
        lines += [*_unpacked(list(self.gradients.values()), "loops.gradients"), ""]
        for loop in self.loops:
            lines += self._loop(loop) + self._reverse(loop)
        for name, function in self.program.functions.items():
            lines += self._calls(name, function)
        events: list[str] = []
        for each in self.program.events:
            own, text = self._event(each)
            lines, events = lines + own, [*events, text]
        fields = [
            listed(self._extent(x.shape) for x in xs)
            for xs in (self.system.state, self.system.increments)
        ]
        fields += [f"{name}={name}" for name in self.program.functions]
        fields += [f"events={listed(events)}"] * bool(events)
        delayed = listed(self._extent(x.shape) for x in self.system.delayed)
        fields += [f"delayed={delayed}"] * bool(self.system.delayed)
        return [*lines, f"return ArrayDynamics{listed(fields, '()')}"]

    def _sizes(self, shape: Sizes) -> list[str]:
        return [self.printer().index(size) for size in shape]

    def _extent(self, shape: Sizes) -> str:
        lanes = f", {lane_axis(shape)}" * (lane_axis(shape) != -1)
        return f"Extent({listed(self._sizes(shape))}{lanes})"

    def _loop(self, loop: EntryLoop) -> list[str]:
        printer, options = self.printer(), self._sizes(loop.shape)
        arguments = [printer.name(array, array.name) for array in loop.arguments]
        options += [f"results={len(loop.outputs)}"] * (len(loop.outputs) > 1)
        options += [f"lanes={lane_axis(loop.shape)}"] * (lane_axis(loop.shape) != -1)
        options += [f"width={loop.width}"] * (loop.width != ENTRY_LANES)
        if loop.linked and loop.width > 1:
            options.append(f"linked=({self.parameters[loop.linked.matrix]}, {loop.linked.axis})")
        options.append(f"work={printer.index(loop.scope.work)}")
        lines, results = printer.body(loop.scope, loop.outputs)
        head = self.loops[loop] + listed(
            [*INDEX_NAMES[: len(loop.shape)], "stage", *arguments], "()"
        )
        purpose = [f'"""{prose(loop.purpose)}"""'] * bool(loop.purpose)
        body = [*purpose, *lines, f"return {listed(results)}"]
        return [f"@loops.over{listed(options, '()').replace(',)', ')')}", *_function(head, body)]

    def _reverse(self, loop: EntryLoop) -> list[str]:
        if not (adjoint := self.program.adjoints.get(loop)):
            return []
        printer = self.printer()
        arguments = [printer.name(array, array.name) for array in loop.arguments]
        targets = {x: printer.names.fresh(f"{x.name} adjoint", longest=24) for x in loop.arguments}
        seeds = [printer.names.fresh("seed") for _ in loop.outputs]
        lines = [*_unpacked(seeds, "seeds"), *_unpacked(list(targets.values()), "adjoints")]
        lines += printer.reverse(loop.scope, adjoint, seeds, {**self.gradients, **targets})
        names = [*INDEX_NAMES[: len(loop.shape)], "stage", *arguments, "seeds", "adjoints"]
        return [f"@{self.loops[loop]}.reversed_by", *_function("_" + listed(names, "()"), lines)]

    def _calls(self, title: str, function: CallList) -> list[str]:
        """A function of placeholders, which calls the loops."""
        names, inputs = Names(self.module.names.taken), self.program.inputs
        spelled: dict[Computed, str] = {inputs[ETA]: "eta"}
        groups = {
            "x": [inputs[x] for x in (*self.system.state, *self.system.delayed)],
            "dW": [inputs[x] for x in self.system.increments],
            "fixed": self.program.functions["constants"].results,
        }
        lines, section = [], ""
        for source in (name for name in groups if name in _FUNCTIONS[title].split(", ")):
            spelled |= {value: names.fresh(value.name) for value in groups[source]}
            lines += _unpacked([spelled[value] for value in groups[source]], source)
        for call in function.calls:
            lines += [f"# {x}" for x in prose(call.section).split("\n") if call.section != section]
            section = call.section
            arguments = [spelled[value] for value in call.arguments]
            if isinstance(call, DelayCalled):
                spelled |= dict.fromkeys(call.results, arguments[0])
                arguments += [f"{k}={x}" for k, x in call.numbers.items() if x or k != "at"]
                lines.append(f"past.{call.action}{listed(arguments, '()')}")
                continue
            arguments += [f"{name}={number(x)}" for name, x in call.numbers.items() if x]
            spelled |= {value: names.fresh(value.name) for value in call.results}
            results = listed(spelled[value] for value in call.results)
            head = f"{results} = {self.loops[call.loop]}"
            room = ONE_LINE - max(len(head.rpartition("\n")[2]) - _HEAD, 0)
            lines.append(head + listed(arguments, "()", room).replace(",)", ")"))
        lines.append(f"return {listed(spelled[value] for value in function.results)}")
        return _function(f"{title}({_FUNCTIONS[title]})", lines)

    def _event_printer(self, program: EventProgram) -> tuple[ScopePrinter, list[str]]:
        """A printer for one path's arrays, and the lines that name them."""
        printer = self.printer(views=True)
        arrays = (*self.system.state, *self.system.delayed)
        lines = _unpacked([printer.name(x, x.name) for x in arrays], "x")
        constants = list(self.program.functions["constants"].results)
        for array, value in program.constants.items():
            lines.append(f"{printer.name(array, array.name)} = fixed[{constants.index(value)}]")
        return printer, lines

    def _event(self, program: EventProgram) -> tuple[list[str], str]:
        """An event's functions, and the text of its `EventFamily`."""
        event, fresh = program.event, self.module.names.fresh
        apply, rate = fresh("event"), fresh("rate now")
        indices = "".join(f"{name}, " for name in INDEX_NAMES[: len(axes_for(event.shape))])
        printer, lines = self._event_printer(program)
        lines += _unpacked(
            [printer.name(x, "draw") for x in (*event.normals, *event.uniforms)], "marks"
        )
        own, texts = printer.body(program.shared)
        printer.spellings |= dict(zip(program.shared_sums, texts, strict=True))
        lines += own
        for spans, targets, scope in program.changes:
            own, texts = printer.body(scope)
            for target, text in zip(targets, texts, strict=True):
                array, places = printer.spellings[target.array], printer.indices(target)
                own.append(f"change({array}, [{places}], {text})")
            for span in reversed(spans):
                name = printer.names.fresh("for each")
                own = ["", *_function(f"{name}({printer.index(span.index)})", own)]
                own.append(f"loops.each({name}, {printer.span(span)})")
            lines += own
        found = _function(f"{apply}({indices}stage, marks, change, x, fixed)", lines)
        trigger = (
            "ON_CLOCK" if program.rate else "ON_DATES" if event.when is None else "ON_CONDITION"
        )
        fields = [trigger, self._extent(event.shape), apply, f"writes={self._writes(program)}"]
        counts: Mapping[str, Sequence[Array | sp.Symbol]] = {
            "normals": event.normals,
            "uniforms": event.uniforms,
            "sums": program.sums,
        }
        if program.rate:
            printer, lines = self._event_printer(program)
            lines += _unpacked([printer.name(x, x.name) for x in program.sums], "sums")
            own, [text] = printer.body(program.rate)
            found += _function(
                f"{rate}({indices}stage, x, fixed, sums)", [*lines, *own, f"return {text}"]
            )
            fields.append(f"rate={rate}")
        if program.again:
            printer, lines = self._event_printer(program)
            own, [text] = printer.body(program.again)
            head = f"{(again := fresh('still due'))}({indices}stage, x, fixed)"
            found += _function(head, [*lines, *own, f"return {text}"])
            fields.append(f"again={again}")
        fields += [f"{name}={len(each)}" for name, each in counts.items() if each]
        return found, "EventFamily" + listed(fields, "()")

    def _writes(self, program: EventProgram) -> str:
        """The most entries that one firing writes."""
        counts = (
            sp.Mul(*(index.size for index in change.over)) for change in program.event.changes
        )
        return self.printer().index(sp.Add(*counts))
