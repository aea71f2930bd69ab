"""The model's own section of a module: its `dynamics` and `setup` functions, line by line."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import sympy as sp
from sympy.printing.numpy import NumPyPrinter

from ..analysis.pieces import MIDSTEP
from ..model.fields import symbols_in
from ..model.sde import SDE
from ..program.graph import Level, Node, reachable
from ..program.translate import as_double, unsupported
from ..schemes.correlation import blocks, triangle
from .names import Names
from .paste import runtime_names
from .printer import Module, Printer, frontier, listed, number
from .program import Program

_LOCALS = {"p", "data", "x", "t", "h", "dW", "eta", "start", "finish", "stepper", "advance"}
_RESERVED = {*_LOCALS, "jacobian", "readings", "running", "math", "np"}
_COSTS = {
    **dict.fromkeys(("exp", "expm1", "log", "log1p", "sin", "cos", "tanh", "library"), 25),
    **dict.fromkeys(("power", "lookup", "positive_law", "uniform_from"), 60),
    **dict.fromkeys(("normal_cdf", "normal_quantile"), 60),
}


@dataclass(frozen=True)
class Functions:
    """The body of each function in the `dynamics` template."""

    once: str
    start: str
    finish: str
    optional: Mapping[str, str]  # by signature, those of the model's other functions that it has
    per_size: str
    advance: str
    specials: Sequence[str]
    operations: int  # in one step, counting a transcendental function as those that it takes

    @property
    def arguments(self) -> str:
        """Of the runtime's `Dynamics`."""
        names = [signature.partition("(")[0] for signature in self.optional]
        return ", ".join(["start", "finish", "stepper", *(f"{name}={name}" for name in names)])


def print_dynamics(
    program: Program, parameters: Sequence[sp.Symbol], tables: Sequence[str]
) -> Functions:
    stage, slots = program.step.stage, program.slots
    names = Names(_RESERVED | runtime_names())
    module = Module(names, {name: len(parameters) + k for k, name in enumerate(tables)})
    carried, state = [slot.now for slot in slots], list(program.step.before.values())
    constants = [stage.constants[symbol] for symbol in parameters]
    known = {stage.t: "t", stage.h: "h", stage.forward: "eta"}
    for node in dict.fromkeys([*state, *constants, *carried, *stage.dW, *stage.second]):
        known[node] = names.fresh(node.label or "")

    def unpack(nodes: Sequence[Node], source: str, roots: Sequence[Node]) -> list[str]:
        used = set(reachable(roots))
        targets = [known[node] if node in used else "_" for node in nodes]
        return [] if used.isdisjoint(nodes) else [f"{listed(targets)} = {source}"]

    def scope(roots: Sequence[Node], comments: bool = False) -> tuple[Printer, list[str]]:
        printer = Printer(module, known)
        return printer, printer.compute(roots, comments)

    def function(inputs: Sequence[Node], roots: Sequence[Node]) -> str:
        printer, results = scope(roots)
        return "\n".join([*unpack(inputs, "x", roots), *printer.lines, f"return {listed(results)}"])

    stepping = [*(slot.next for slot in slots), program.valid, program.near_edge]
    firsts = [slot.first for slot in slots]
    optional = {
        "jacobian(x, t)": program.jacobian,
        "readings(x)": program.readings,
        "running(x)": program.running,
    }
    everything = [*stepping, *firsts, *program.outputs, *(n for v in optional.values() for n in v)]
    once, _ = scope(frontier(everything, (Level.CONSTANT, Level.PARAMETER)))
    known = once.known
    start, finish = function(state, firsts), function(carried, program.outputs)
    others = {name: function(carried, roots) for name, roots in optional.items() if roots}
    per_size, _ = scope(frontier(stepping, (Level.STEP_SIZE,)))
    known = per_size.known
    advance, (*after, valid, near_edge) = scope(stepping, comments=True)
    sources = {"x": carried, "dW": stage.dW, "eta": stage.second}
    header = [line for name, nodes in sources.items() for line in unpack(nodes, name, stepping)]
    result = listed([listed(after), valid, near_edge], "()")
    return Functions(
        "\n".join([*unpack(constants, "p", everything), *once.lines]),
        start,
        finish,
        others,
        "\n".join(per_size.lines),
        "\n".join([*header, *advance.lines, f"return Outcome{result}"]),
        [definition for _, definition in module.specials.values()],
        _operations(stepping),
    )


def _operations(roots: Sequence[Node]) -> int:
    nodes = reachable(roots, lambda node: node.args[::2] if node.op == "override" else node.args)
    return sum(
        len(node.args) ** 2 // 2 if node.op == "correlate" else _COSTS.get(node.op, 1)
        for node in nodes
        if node.level == Level.STATE and node.op not in ("input", "item")
    )


class _SetupPrinter(NumPyPrinter):
    """Expressions of the parameters, for NumPy: p[k] is a float or an array."""

    def __init__(self, index: Mapping[sp.Symbol, int]) -> None:
        super().__init__()
        self.index = index

    def _print(self, expr: sp.Basic, **options: object) -> str:
        if isinstance(expr, sp.Basic):
            if expr == MIDSTEP:
                return "t"
            if expr in self.index:
                return f"p[{self.index[expr]}]"
            if isinstance(expr, sp.Expr) and not symbols_in(expr):
                return number(as_double(expr))
            if isinstance(expr, sp.Max | sp.Min):
                rest = self._print(expr.func(*expr.args[1:]))
                return f"np.{expr.func.__name__.lower()}imum({self._print(expr.args[0])}, {rest})"
        return str(super()._print(expr, **options))

    def _module_format(self, name: str, register: bool = True) -> str:
        if not name.startswith("numpy."):
            raise NotImplementedError(name)
        return name.replace("numpy.", "np.")


def print_setup(sde: SDE, parameters: Sequence[sp.Symbol], breakpoints: Sequence[sp.Expr]) -> str:
    printer = _SetupPrinter({symbol: k for k, symbol in enumerate(parameters)})

    def text(expr: sp.Expr) -> str:
        try:
            return printer._print(expr)
        except NotImplementedError:
            raise unsupported(expr) from None

    domain = {i: sde.domain[x] for i, x in enumerate(sde.state) if sde.domain[x] != (-sp.oo, sp.oo)}
    triangles = [triangle(sde, block) for block in blocks(sde)]
    symbolic = [entries for entries in triangles if any(map(symbols_in, entries))]
    fields = {
        "x0": listed(text(sde.x0[x]) if x in sde.x0 else "None" for x in sde.state),
        "domain": listed((f"{i}: ({text(a)}, {text(b)})" for i, (a, b) in domain.items()), "{}"),
        "correlations": listed(listed(map(text, entries)) for entries in symbolic),
        "breakpoints": listed(
            "lambda t: " * time.has(MIDSTEP) + text(time) for time in breakpoints
        ),
    }
    body = "return Setup" + listed((f"{k}={v}" for k, v in fields.items() if v != "[]"), "()")
    # NumPy's floats give inf or NaN, which the checks then report, where Python's would raise.
    return (
        "p = [np.float64(value) for value in p]\n" if "/" in body or "**" in body else ""
    ) + body
