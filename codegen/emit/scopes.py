"""The body of a loop as lines of Python, with entries and indices as the user wrote them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from functools import reduce

import sympy as sp

from ..loops.array_adjoints import ScopeAdjoint
from ..loops.entry_loops import is_grand_total
from ..loops.entry_steps import START_TIME
from ..loops.scopes import KEEP, SHARE, InnerRange, InnerSum, Scope
from ..model.arrays.entries import Array, Entry, Index, Join, Role
from ..model.arrays.ranges import is_inside
from ..model.arrays.system import ArraySystem
from ..model.errors import ModelError
from ..program.cheapen import cheapened
from ..program.graph import Node
from ..program.schedule import schedule
from ..program.traversal import reachable
from ..time_dependence.pieces import MIDSTEP
from ..time_dependence.singular_times import STEP
from .names import Names
from .printer import Globals, Printer
from .text import indented, listed

INDEX_NAMES = ("i", "j", "k", *(f"j{k}" for k in range(3, 16)))

_STAGE = {STEP: "stage.h", MIDSTEP: "stage.midstep", SHARE: "stage.share", KEEP: "stage.keep"}
_STAGE[START_TIME] = "stage.start"
_REDUCTIONS = {Join.PRODUCT: "MULTIPLIED", Join.LARGEST: "LARGEST_TERM"}
_CHOICES = {sp.Max: "larger_index", sp.Min: "smaller_index"}
_COMPARISONS = {sp.Lt: "<", sp.Le: "<=", sp.Gt: ">", sp.Ge: ">="}

Spellings = Mapping[Array | sp.Symbol, str]


class ScopePrinter:
    """Prints the scopes of one function. `spellings` name the arrays and symbols that it sees.

    With `views`, an array that has no axes is a view like any other, and not its one number.
    """

    def __init__(
        self, system: ArraySystem, module: Globals, spellings: Spellings, views: bool = False
    ) -> None:
        self.system, self.module, self.views = system, module, views
        self.names = Names({*module.names.taken, *spellings.values()})
        self.spellings = {**_STAGE, system.time: "stage.t", **spellings}

    def name(self, thing: Array | sp.Symbol, wish: str) -> str:
        """Give an array or a symbol a name of its own in this function."""
        self.spellings[thing] = self.names.fresh(wish)
        return self.spellings[thing]

    def index(self, expr: sp.Basic, is_operand: bool = False) -> str:
        """An index, a size or a condition on them, as arithmetic on whole numbers."""
        if expr.is_Integer or expr.is_Symbol:
            text = self._whole(expr)
            return f"({text})" if is_operand and text.startswith("-") else text
        if type(expr) in _CHOICES:
            return reduce(
                lambda a, b: f"{_CHOICES[type(expr)]}({a}, {b})", map(self.index, expr.args)
            )
        if isinstance(expr, sp.Abs):
            return f"abs({self.index(expr.args[0])})"
        if isinstance(expr, sp.Eq | sp.Ne):
            return (
                "~" * isinstance(expr, sp.Ne)
                + f"same_index({', '.join(map(self.index, expr.args))})"
            )
        if isinstance(expr, sp.Piecewise):
            text = "-1"  # outside any array
            for piece, where in reversed(expr.args):
                own = self.index(piece)
                text = (
                    own if where is sp.true else f"chosen_index({self.index(where)}, {own}, {text})"
                )
            return text
        return f"({self._operation(expr)})" if is_operand else self._operation(expr)

    def _whole(self, atom: sp.Basic) -> str:
        if isinstance(atom, Index):
            return INDEX_NAMES[atom.position]
        if isinstance(atom, Entry):
            return f"{self.spellings[atom.array]}[{self.indices(atom)}]"
        return str(atom) if atom.is_Integer else self.spellings[atom]

    def _operation(self, expr: sp.Basic) -> str:
        def joined(symbol: str, args: Sequence[sp.Basic]) -> str:
            return f" {symbol} ".join(self.index(arg, True) for arg in args)

        if expr.is_Add:
            first, *others = sorted(
                expr.args, key=lambda x: (x.could_extract_minus_sign(), x.is_number)
            )
            signed = (("-", -x) if x.could_extract_minus_sign() else ("+", x) for x in others)
            return self.index(first) + "".join(
                f" {s} {self.index(x, not x.is_Mul)}" for s, x in signed
            )
        if expr.is_Mul:
            return joined("*", expr.args)
        if expr.is_Pow and expr.exp.is_Integer and expr.exp > 0:
            return joined("*", [expr.base] * int(expr.exp))
        if isinstance(expr, sp.floor):
            return joined("//", sp.together(expr.args[0]).as_numer_denom())
        if isinstance(expr, sp.ceiling):
            return f"-{self.index(sp.floor(-expr.args[0], evaluate=False), True)}"
        if isinstance(expr, sp.ITE):
            return self.index(expr.to_nnf(simplify=False))
        if isinstance(expr, sp.Not):
            return f"~{self.index(expr.args[0], True)}"
        if symbol := {sp.Mod: "%", sp.And: "&", sp.Or: "|", **_COMPARISONS}.get(type(expr)):
            return joined(symbol, expr.args)
        raise ModelError(
            f"An index or a size holds {expr}, which may not be a whole number. It may use +, -, "
            "*, %, //, floor, ceiling, Min, Max, Abs and Piecewise."
        )

    def indices(self, entry: Entry) -> str:
        return ", ".join(map(self.index, entry.indices))

    def read(self, x: sp.Basic) -> str:
        """An input of a scope, as a float or a condition."""
        if isinstance(x, sp.Gt):
            return f"({self.read(x.lhs)} > 0.0)"
        name = x.array.name if isinstance(x, Entry) else x.name
        is_parameter = not isinstance(x, Entry) or x.array.role is Role.PARAMETER
        if isinstance(x, Index) or (is_parameter and name in self.system.wholes):
            return f"index_value({self.index(x)})"
        if x in self.spellings:
            return self.spellings[x]
        array = self.spellings[x.array]
        if not x.indices:
            return f"{array}[()]" if self.views and not is_parameter else array
        return (
            f"{array}[{self.indices(x)}]" if is_inside(x) else f"{array}.checked({self.indices(x)})"
        )

    def body(
        self, scope: Scope, labels: Sequence[str] = (), is_compared: bool = False
    ) -> tuple[list[str], list[str]]:
        """A scope's lines, and the text of each result. Results are named after the `labels`.

        One that `is_compared` with its value in the reverse pass must keep its bits.
        """
        lines = [line for inner in scope.sums for line in self._sum(inner)]
        small = [node for node, x in scope.inputs.items() if _is_small(x)]
        results = scope.results if is_compared else cheapened(scope.results, small)
        for node, label in zip(results, labels, strict=False):
            node.label = f"{label} new"
        own, texts = self._nodes(scope, results, {})
        return lines + own, texts

    def _nodes(
        self, scope: Scope, roots: Sequence[Node], given: Mapping[Node, str]
    ) -> tuple[list[str], list[str]]:
        """Lines for some nodes of a scope's graph. An entry that is read twice gets a name."""
        nodes = reachable(roots)
        uses = Counter([*roots, *(arg for node in nodes for arg in node.args)])
        lines, known = [], dict(given)
        for node, x in scope.inputs.items():
            if uses[node]:
                known[node] = text = self.read(x)
                if uses[node] > 1 and not text.replace("stage.", "").isidentifier():
                    known[node] = self.names.fresh(
                        text.replace("-", "less").replace("index_value", "at")
                    )
                    lines.append(f"{known[node]} = {text}")
        printer = Printer(self.module, self.names, known, comments=any(x.section for x in nodes))
        texts = printer.run(schedule(roots, known))
        return lines + printer.lines, texts

    def span(self, span: InnerRange) -> str:
        """The arguments that tell the runtime what an inner loop runs over."""
        texts = [self.index(span.low), self.index(span.high)]
        if link := span.link:
            along = ("row", "column")[link.axis]
            texts.append(f"{self.spellings[link.matrix]}.{along}({self.index(link.index)})")
        return ", ".join(texts)

    def _sum(self, inner: InnerSum) -> list[str]:
        span, function = inner.span, self.names.fresh("terms")
        lines, texts = self.body(inner.scope, is_compared=span.join is Join.LARGEST)
        totals = listed(self.name(entry, span.join.value + " of") for entry in inner.entries)
        by = f", by={_REDUCTIONS[span.join]}" if span.join in _REDUCTIONS else ""
        if is_grand_total(inner):
            call = f"grand_total({function}, {len(texts)}, {self.index(span.high + 1)}{by})"
        else:
            call = f"total({function}, {len(texts)}, {self.span(span)}{by})"
        head = f"def {function}({self.index(span.index)}):"
        return [
            head,
            *indented([*lines, f"return {listed(texts)}"]),
            "",
            f"{totals} = loops.{call}",
        ]

    def reverse(
        self,
        scope: Scope,
        adjoint: ScopeAdjoint,
        given: Sequence[str],
        targets: Spellings,
    ) -> list[str]:
        """Lines that add to the `targets`, the adjoints of what a scope reads.

        `given` has the text of each seed, and then of each total.
        """
        roots = list(adjoint.shares.values())
        needed = {scope.inputs.get(node) for node in reachable(roots)}
        lines = []
        for inner, back in zip(scope.sums, adjoint.sums, strict=True):
            if not needed.isdisjoint(inner.entries) or (back and back.totals):
                lines += self._sum(inner)
        known = dict(zip((*adjoint.seeds, *adjoint.totals), given, strict=True))
        own, texts = self._nodes(scope, roots, known)
        shares = dict(zip(adjoint.shares, texts, strict=True))
        lines += own
        for x, text in shares.items():
            if all(x not in inner.entries for inner in scope.sums):
                array, indices = (x.array, self.indices(x)) if isinstance(x, Entry) else (x, "")
                lines.append(f"{targets[array]}.add([{indices}], {text})")
        for inner, back in zip(scope.sums, adjoint.sums, strict=True):
            if back:
                seeds = [shares.get(entry, "lift(0.0)") for entry in inner.entries]
                totals = [self.spellings[entry] for entry in inner.entries if back.totals]
                if totals:
                    own, counts = self._ties(inner, back, totals)
                    lines += own
                    seeds = [f"(({x}) / {count})" for x, count in zip(seeds, counts, strict=True)]
                function = self.names.fresh("terms back")
                within = self.reverse(inner.scope, back, [*seeds, *totals], targets) or ["pass"]
                lines += ["", f"def {function}({self.index(inner.span.index)}):", *indented(within)]
                lines += ["", f"loops.each({function}, {self.span(inner.span)})"]
        return lines

    def _ties(
        self, inner: InnerSum, back: ScopeAdjoint, totals: Sequence[str]
    ) -> tuple[list[str], list[str]]:
        """Lines that count the terms at which each extreme is taken, and the counts' names."""
        function, counts = self.names.fresh("leads"), [self.names.fresh("ties") for _ in totals]
        lines = [line for each in inner.scope.sums for line in self._sum(each)]
        own, texts = self._nodes(
            inner.scope, back.leads, dict(zip(back.totals, totals, strict=True))
        )
        return [
            "",
            f"def {function}({self.index(inner.span.index)}):",
            *indented([*lines, *own, f"return {listed(texts)}"]),
            "",
            f"{listed(counts)} = loops.total({function}, {len(texts)}, {self.span(inner.span)})",
        ], counts


def _is_small(x: sp.Basic) -> bool:
    """Whether an input tends to 0 with the step."""
    return bool(x == STEP or (isinstance(x, Entry) and x.array.role is Role.DRIVER))
