"""The model's own section of a module: its `dynamics` function, line by line."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import sympy as sp

from ..program.cheapen import cheapened
from ..program.cursors import with_cursors
from ..program.graph import LoopLevel, Node
from ..program.latency import registers_for
from ..program.operations import Kind
from ..program.schedule import frontier, schedule, usual_cost
from ..program.traversal import reachable
from ..runtime.data.interpolation import TableForm
from ..steps.program import Program
from ..time_dependence.pieces import MIDSTEP
from .names import Names
from .paste import runtime_names
from .printer import Globals, Printer
from .text import indented, listed

_LOCALS = {"p", "data", "x", "t", "h", "dW", "eta", "start", "finish", "stepper", "advance"}
_LOCALS |= {"of_time"}
_OF_EVENTS = {
    "apply_event",
    "rates",
    "conditions",
    "midstep",
    "lag",
    "chosen",
    "marks",
    "jumped",
    "touched",
}
_OF_REVERSE = {"backwards", "unfinish", "unstepper", "retreat", "unstart", "adjoints", "sums"}
_OPTIONAL = {"jacobian", "speeds", "stiffnesses", "couplings", "gaps", "readings", "running"}
_OPTIONAL |= {"barrier_gap", "guides"}
_RESERVED = {*_LOCALS, *_OPTIONAL, "math", "np", "of_entry", "entry", *_OF_EVENTS, *_OF_REVERSE}

_COSTLY_IN_TIME = 300  # operations: a dozen exponentials, which take longer than a short step


@dataclass(frozen=True)
class BackwardFunctions:
    finish: str
    per_size: str
    retreat: str
    start: str


@dataclass(frozen=True)
class Functions:
    """The body of each function in the `dynamics` template."""

    once: str
    start: str
    finish: str
    optional: Mapping[str, str]  # by signature, those of the model's other functions that it has
    per_size: str
    advance: str
    backwards: BackwardFunctions | None
    operations: int  # in one step, counting a transcendental function as those that it takes
    registers: int  # that a vector of paths should fill, or 0 to go by the operations

    @property
    def arguments(self) -> str:
        """The arguments of the runtime's `Dynamics`, as source."""
        names = [signature.partition("(")[0] for signature in self.optional]
        names += ["backwards"] * bool(self.backwards)
        return listed(["start", "finish", "stepper", *(f"{name}={name}" for name in names)], "()")


def globals_for(parameters: Sequence[sp.Symbol], tables: Mapping[str, TableForm]) -> Globals:
    places = {name: k for k, name in enumerate([*(p.name for p in parameters), *tables])}
    nestings = {name: tables[name].nesting for name in tables}
    return Globals(Names(_RESERVED | runtime_names()), places, nestings)


def _worth_keeping_by_time(stepping: Sequence[Node]) -> list[Node]:
    """The numbers of a step that depend on time alone, if they are costly."""

    def is_kept(node: Node) -> bool:
        return node.loop_level == LoopLevel.TIME and node.kind == Kind.REAL and bool(node.args)

    found = list(filter(is_kept, reachable(stepping, lambda n: () if is_kept(n) else n.args)))
    cost = sum(node.cost for node in reachable(found) if node.loop_level == LoopLevel.TIME)
    return found if cost >= _COSTLY_IN_TIME else []


def print_dynamics(program: Program, parameters: Sequence[sp.Symbol], module: Globals) -> Functions:
    """The program as source, with each node in the outermost function that can compute it."""
    stage, slots, names = program.step.stage, program.carried, Names(module.names.reserved)
    carried, state = [slot.now for slot in slots], list(program.step.before.values())
    state = state[: len(program.state)]
    constants = [stage.constants[symbol] for symbol in parameters]
    known = {stage.t: "t", stage.h: "h", stage.forward: "eta"}
    for node in dict.fromkeys([*state, *constants, *carried, *stage.dW, *stage.second]):
        known[node] = names.fresh(node.label or "")

    lists: dict[str, Sequence[Node]] = {}  # the arguments of the events' functions that are lists
    if landing := program.landing:
        marks = [*landing.normals, *landing.uniforms]
        lists = {"chosen": landing.chosen, "marks": marks, "touched": landing.touched}
        known |= {node: names.fresh(node.label or "") for each in lists.values() for node in each}
        known |= {landing.stage.constants[MIDSTEP]: "midstep", landing.lag: "lag"}
        known[landing.jumped] = "jumped"

    if reverse := program.reverse:
        known |= {n: names.fresh(n.label or "") for n in (*reverse.weights, *reverse.inputs)}

    if looped := program.looped:
        lists["entry"] = looped.constants
        known |= {node: names.fresh(node.label or "") for node in looped.constants}

    def unpack(nodes: Sequence[Node], source: str, roots: Sequence[Node]) -> list[str]:
        used = set(reachable(roots))
        targets = [known[node] if node in used else "_" for node in nodes]
        return [] if used.isdisjoint(nodes) else [f"{listed(targets)} = {source}"]

    def scope(roots: Sequence[Node], comments: bool = False) -> tuple[Printer, list[str]]:
        printer = Printer(module, names, known, comments)
        return printer, printer.run(schedule(roots, known))

    memos: list[str] = []

    def of_step_size(roots: Sequence[Node]) -> Printer:
        printer = Printer(module, names, known, memos=memos)
        printer.run(schedule(frontier(roots, (LoopLevel.STEP_SIZE,)), known))
        return printer

    def function(inputs: Sequence[Node], roots: Sequence[Node], **more: Sequence[Node]) -> str:
        printer, results = scope(roots)
        sources = {"x": inputs, **lists, **more}
        header = [line for name, nodes in sources.items() for line in unpack(nodes, name, roots)]
        return "\n".join([*header, *printer.lines, f"return {listed(results)}"])

    stepping = [*(slot.next for slot in slots), program.valid, program.step.near_edge]
    stepping += landing.crossing if landing else ()
    small = [stage.h, *stage.dW, *stage.second]
    stepping = with_cursors(cheapened(stepping, small))
    retreating = with_cursors(cheapened(reverse.step, small)) if reverse else []
    firsts = [slot.first for slot in slots]
    outputs = [*program.state, *(() if looped else program.results)]
    optional = {
        "jacobian(x, t)": program.jacobian,
        **{f"{name}(x, t)": nodes for name, nodes in program.indicators.items()},
        "readings(x)": program.readings,
        "running(x)": program.running,
        "of_entry(x, entry)": looped.results if looped else (),
    }
    if landing:
        optional |= {
            "apply_event(x, t, midstep, lag, chosen, marks)": [
                *(slot.after_event for slot in slots),
                *landing.checks,
            ],
            "rates(x, t, midstep, h)": landing.rates,
            "conditions(x, t, midstep, jumped, touched)": landing.conditions,
        }
    optional = {signature: with_cursors(roots) for signature, roots in optional.items()}
    everything = [*stepping, *firsts, *outputs, *(n for v in optional.values() for n in v)]
    everything += [*reverse.finish, *retreating, *reverse.start] if reverse else []
    once, _ = scope(frontier(everything, (LoopLevel.CONSTANT, LoopLevel.PARAMETER)))
    known = once.known
    start, finish = function(state, firsts), function(carried, outputs)
    others = {name: function(carried, roots) for name, roots in optional.items() if roots}
    backwards = None
    if reverse:
        unfinish = function(carried, reverse.finish, adjoints=reverse.weights)
        unstart = function(state, reverse.start, adjoints=reverse.inputs)
        per_size = of_step_size(retreating)
        known, noise = per_size.known, {"dW": stage.dW, "eta": stage.second}
        retreat = function(carried, retreating, **noise, adjoints=reverse.inputs)
        backwards = BackwardFunctions(unfinish, "\n".join(per_size.lines), retreat, unstart)
        known = once.known
    per_size = of_step_size(stepping)
    known = per_size.known
    kept = []
    if timed := _worth_keeping_by_time(stepping):
        memo, (inner, values) = names.fresh("memo"), scope(timed)
        known = known | {node: names.fresh("a", numbered=True) for node in timed}
        once.lines.append(f"{memo} = TimeMemo(p, {len(timed)})")
        kept = ["def of_time():", *indented([*inner.lines, f"return {listed(values)}"]), ""]
        kept.append(f"{listed(known[node] for node in timed)} = {memo}.of(t, h, of_time)")
    advance, results = scope(stepping, comments=True)
    after, (valid, near_edge, *crossing) = results[: len(slots)], results[len(slots) :]
    sources = {"x": carried, "dW": stage.dW, "eta": stage.second}
    header = [line for name, nodes in sources.items() for line in unpack(nodes, name, stepping)]
    header += [f"# {note}" for note in program.notes]
    result = listed([listed(after), valid, near_edge, *[listed(crossing)] * bool(crossing)], "()")
    once.lines += [f"{memo} = Memo()" for memo in memos]
    return Functions(
        once="\n".join([*unpack(constants, "p", everything), *once.lines]),
        start=start,
        finish=finish,
        optional=others,
        per_size="\n".join(per_size.lines),
        advance="\n".join([*header, *kept, *advance.lines, f"return StepResult{result}"]),
        backwards=backwards,
        operations=usual_cost(stepping) + len(program.pricing.payoffs) * usual_cost(retreating),
        registers=registers_for(stepping, len(slots)),
    )
