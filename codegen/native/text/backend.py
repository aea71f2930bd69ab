"""The back end that writes statements of C. `Backend` says what each method does."""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field

import numpy as np

from ...runtime.targets.backend import FLOAT, MASK, UNIFORM, WORD, Kind, Shape
from ...runtime.targets.target import Target
from .numbers import C_TYPES, COMPARISONS, REALS, c_constant, folded
from .scalars import (
    CHOICE,
    ENTRY,
    NEGATION,
    NOT,
    OPERAND,
    WIDENED,
    arithmetic,
    call_at_address,
    call_of,
    comparison,
    conversion,
    library_name,
)
from .statements import (
    ANY,
    PRODUCT,
    SUM,
    UNARY,
    Block,
    CFunction,
    Effect,
    Home,
    IfElse,
    Storage,
    Syntax,
    Value,
    While,
)
from .vectors import Helper, Helpers, type_name

BLOCK_THREADS = 64  # of a GPU: few, so that a small run is spread over many multiprocessors

_WORDS = {"+": "add", "-": "sub", "*": "mul", "/": "div", "&": "and", "|": "or", "^": "xor"}
_WORDS |= {"<<": "shl", ">>": "shr", "<": "lt", "<=": "le", ">": "gt", ">=": "ge", "==": "eq"}
_LOW_HALF = 2**32 - 1
_LOW_HALVES = Syntax("(uint64_t)(uint32_t){0} * {1}", PRODUCT, [UNARY, UNARY])
_THREAD = Syntax("(uint64_t)blockIdx.x * blockDim.x + threadIdx.x", SUM)
_THREADS = Syntax("(uint64_t)gridDim.x * blockDim.x", PRODUCT)
_OWN_START = Syntax(f"blockIdx.x * {{0}} * {BLOCK_THREADS} + threadIdx.x", SUM)


@dataclass
class SourceFile:
    """What the kernels of one file share."""

    is_cuda: bool
    helpers: Helpers = field(default_factory=Helpers)
    functions: dict[str, CFunction] = field(default_factory=dict)  # that kernels call


class CBackend:
    """Appends to a kernel of a file."""

    def __init__(self, file: SourceFile, kernel: CFunction, target: Target) -> None:
        self.file, self.helpers, self.target = file, file.helpers, target
        self.uses: Counter[str] = Counter()
        self.kernel = self.function = kernel
        self.block, self.loops = kernel.body, list[While]()
        self.stack_left = target.stack_bytes
        self.starts: dict[Storage, Value] = {}  # of this thread's copy of each private array

    def constant(self, kind: Kind, number: float) -> Value:
        return c_constant(kind, number)

    def binary(self, symbol: str, kind: Kind, a: Value, b: Value) -> Value:
        if found := folded(symbol, a, b):
            return found
        if symbol == "+":
            a, b = (b, a) if a.operation == "minus" else (a, b)
            if b.operation == "minus" or (b.width == 1 and kind != MASK and (b.number or 0) < 0):
                symbol, b = "-", self.negate(b)
        if symbol == "*" and kind in REALS and b.number is not None:
            a, b = b, a  # as people write it
        if symbol in ("<<", ">>"):
            a = self._widened(a)
        if symbol == "*" and kind not in REALS and b.number == -1:
            return self._apply("minus", NEGATION, kind, a)
        if symbol == "^" and kind == MASK and b.number == -1 and a.width == 1:
            return self._apply("not", NOT, kind, a)
        if symbol == "*" and kind in REALS and self.file.is_cuda:
            product = self.helpers.product(kind)
            return self._apply("mul", call_of(product, 2), kind, a, b, uses=product)
        if kind == WORD and a.width > 1 and b.number is not None and symbol in ("<<", ">>"):
            shift = c_constant(kind, b.number)
            return self._apply(f"{_WORDS[symbol]}_all", arithmetic(symbol, kind), kind, a, shift)
        if symbol == "*" and _is_low_half(a) and 0 < (b.number or 0) <= _LOW_HALF:
            # Philox's product is one instruction, which compilers do not find by themselves.
            own = self.helpers.low_product() if self.file.is_cuda else ""
            syntax = call_of(own, 2) if own else _LOW_HALVES
            return self._apply("mul_low_halves", syntax, kind, _first_operand(a), b, uses=own)
        return self._apply(_WORDS[symbol], arithmetic(symbol, kind), kind, a, b)

    def compare(self, symbol: str, kind: Kind, a: Value, b: Value) -> Value:
        numbers = (0, 0) if a is b and kind not in REALS else (a.number, b.number)
        if None not in numbers:
            holds = c_constant(MASK, COMPARISONS[symbol](*numbers))
            return self.broadcast(holds, MASK, Shape(a.width, True))
        return self._apply(_WORDS[symbol], comparison(symbol, kind, _is_int(b)), MASK, a, b)

    def negate(self, x: Value) -> Value:
        if x.operation == "minus":
            return _first_operand(x)
        if x.number is not None and x.width == 1:
            return c_constant(x.kind, -x.number)
        return self._apply("minus", NEGATION, x.kind, x)

    def select(self, condition: Value, a: Value, b: Value) -> Value:
        if condition.number is not None:
            return a if condition.number else b
        if condition.width == 1:
            a = self._widened(a) if _is_int(b) else a
            return self._append(Value(a.kind, a.width, CHOICE, (condition, a, b)))
        return self._apply("select", CHOICE, a.kind, condition, a, b)

    def instruction(self, name: str, kind: Kind, shape: Shape, *operands: Value) -> Value:
        own = self.helpers.reversed_bits(operands[0]) if name == "bitreverse" else ""
        syntax = call_of(own or library_name(name, kind), len(operands))
        return self._apply(name, syntax, kind, *operands, uses=own)

    def convert(self, x: Value, old: Kind, kind: Kind, shape: Shape) -> Value:
        return self._apply(f"to_{kind}", conversion(old, kind), kind, x)

    def reinterpret(self, x: Value, kind: Kind, shape: Shape) -> Value:
        if shape.width != x.width:
            return self._call(self.helpers.same_bits(x, kind, shape.width), kind, shape.width, x)
        own = self.helpers.same_bits(Value(x.kind, 1, OPERAND), kind, 1)
        return self._apply(f"as_{kind}", call_of(own, 1), kind, x, uses=own)

    def lane_numbers(self, shape: Shape) -> Value:
        if shape.width == 1:
            return c_constant(WORD, 0)
        return self._call(self.helpers.lane_numbers(shape.width), WORD, shape.width)

    def broadcast(self, x: Value, kind: Kind, shape: Shape) -> Value:
        if shape.width == 1:
            return x
        name = self.helpers.lanewise("all", OPERAND, kind, shape.width, [x])
        vector = self._call(name, kind, shape.width, x)
        vector.number = x.number
        return vector

    def shuffle(self, x: Value, places: Sequence[int]) -> Value:
        if len(places) == 1:
            return self.extract(x, UNIFORM, c_constant(WORD, places[0]))
        return self._call(self.helpers.shuffled(x, places), x.kind, len(places), x)

    def shuffle_two(self, a: Value, b: Value, places: Sequence[int]) -> Value:
        return self._call(self.helpers.shuffled_two(a, places), a.kind, len(places), a, b)

    def insert(self, vector: Value, lane: int, x: Value) -> Value:
        operands = vector, c_constant(WORD, lane), x
        return self._call(self.helpers.inserted(*operands), x.kind, vector.width, *operands)

    def extract(self, x: Value, shape: Shape, lane: Value) -> Value:
        return (
            x if x.width == 1 else self._call(self.helpers.extracted(x, lane), x.kind, 1, x, lane)
        )

    def any_lane(self, mask: Value, shape: Shape) -> Value:
        if mask.number is not None:
            return c_constant(MASK, mask.number)
        if mask.width == 1:
            return mask
        return self._call(self.helpers.any_lane(mask), MASK, 1, mask)

    def count_lanes(self, mask: Value, shape: Shape) -> Value:
        bits = self._bits(mask)
        return bits if mask.width == 1 else self._call(self.helpers.ones(bits), WORD, 1, bits)

    def first_lane(self, mask: Value, shape: Shape) -> Value:
        if mask.width == 1:
            return c_constant(WORD, 0)
        bits = self._bits(mask)
        below = self._append(Value(WORD, 1, Syntax("~{0} & ({1} - 1)", ANY), (bits, bits)))
        return self._call(self.helpers.ones(below), WORD, 1, below)

    def scratch(self, kind: Kind, count: int) -> Storage:
        # As in `ScratchSpace`: an array may take a quarter of the stack that is left.
        fits = self.function is not self.kernel or 4 * 8 * count <= self.stack_left
        self.stack_left -= 8 * count * (fits and self.function is self.kernel)
        return self._declared(Storage("rows", kind, Home.STACK if fits else Home.HEAP, count))

    def disguised(self, array: Storage, kind: Kind) -> Storage:
        return array

    def table(self, data: bytes) -> Storage:
        return self._declared(Storage("table", FLOAT, Home.TABLE, len(data) // 8, data))

    def load(self, array: Storage, kind: Kind, index: Value, shape: Shape) -> Value:
        array.kind, array.is_read = kind, True  # a table has no kind until it is read
        place, stride = self._place(array, index)
        if shape.width == 1:
            return self._append(Value(kind, 1, ENTRY, (array, place)))
        name = self.helpers.load(array, shape.width, stride)
        syntax = call_at_address(name, len(stride))
        return self._append(Value(kind, shape.width, syntax, (array, place, *stride), name))

    def poll(self, array: Storage, kind: Kind, index: Value) -> Value:
        if array.home is Home.TABLE and index.number is not None:  # which nothing can change
            return c_constant(kind, np.frombuffer(array.data, np.int64)[int(index.number)])
        array.kind, array.is_read = kind, True
        if self.loops:
            self.loops[-1].waits = True
        syntax = Syntax(f"((const volatile {C_TYPES[kind]} *){{0}})[{{1}}]")
        return self._append(Value(kind, 1, syntax, (array, self._place(array, index)[0])))

    def post(self, array: Storage, kind: Kind, index: Value, x: Value) -> None:
        syntax = Syntax(f"((volatile {C_TYPES[kind]} *){{0}})[{{1}}] = {{2}}")
        self._write(array, syntax, self._place(array, index)[0], x)

    def fence(self) -> None:
        text = "__threadfence()" if self.file.is_cuda else "__atomic_thread_fence(__ATOMIC_ACQ_REL)"
        self.block.append(Effect(Syntax(text), ()))

    def gather(self, array: Storage, kind: Kind, index: Value, shape: Shape) -> Value:
        if shape.width == 1:
            return self.load(array, kind, index, shape)
        array.kind, array.is_read, place = kind, True, self._place(array, index)[0]
        return self._call(self.helpers.gather(array, place), kind, shape.width, array, place)

    def store(self, array: Storage, kind: Kind, index: Value, shape: Shape, x: Value) -> None:
        place, stride = self._place(array, index)
        if x.width == 1:
            return self._write(array, Syntax("{0}[{1}] = {2}"), place, x)
        name = self.helpers.store(array, x, stride)
        syntax = call_at_address(name, 1 + len(stride))
        return self._write(array, syntax, place, x, *stride, callee=name)

    def accumulate(self, array: Storage, kind: Kind, index: Value, shape: Shape, x: Value) -> None:
        if not self.target.has_grid:
            total = self.binary("+", kind, self.load(array, kind, index, shape), x)
            return self.store(array, kind, index, shape, total)
        array.is_read = True
        for lane in (c_constant(WORD, k) for k in range(shape.width)):
            place, _ = self._place(array, self.binary("+", WORD, index, lane))
            self._write(
                array, Syntax("atomicAdd(&{0}[{1}], {2})"), place, self.extract(x, shape, lane)
            )
        return None

    def thread(self) -> tuple[Value, Value]:
        if not self.target.has_grid:
            return c_constant(WORD, 0), c_constant(WORD, 1)
        return self._append(Value(WORD, 1, _THREAD)), self._append(Value(WORD, 1, _THREADS))

    def declare(self, kind: Kind, shape: Shape) -> Storage:
        return Storage("held", kind, Home.VARIABLE, shape.width)

    def read(self, variable: Storage, kind: Kind, shape: Shape) -> Value:
        return self._append(Value(kind, shape.width, OPERAND, (variable,)))

    def assign(self, variable: Storage, x: Value) -> None:
        declaration = "" if variable.is_written else f"{type_name(x.kind, x.width)} "
        self._write(variable, Syntax(declaration + "{0} = {1}"), x)

    @contextmanager
    def branch(self, condition: Value, likely: bool | None) -> Iterator[None]:
        if condition.number is not None:
            block = self.block if condition.number else []
        else:
            self.block.append(choice := IfElse(condition, likely is False))
            block = choice.then
        with self._inside(block):
            yield

    def choose(
        self,
        condition: Value,
        likely: bool | None,
        then: Callable[[], Sequence[Value]],
        otherwise: Callable[[], Sequence[Value]],
    ) -> list[Value]:
        if condition.number is not None:
            with self.branch(condition, likely):
                chosen = then()
            return list(chosen if condition.number else otherwise())
        choice = IfElse(condition, likely is False)
        with self._inside(choice.then):
            chosen = then()
        with self._inside(choice.otherwise):
            others = otherwise()
        merged = [Storage("chosen", x.kind, Home.VARIABLE, x.width) for x in chosen]
        for variable, *values in zip(merged, chosen, others, strict=True):
            self._write(variable, Syntax(f"{type_name(variable.kind, variable.count)} {{0}}"))
            for block, x in zip((choice.then, choice.otherwise), values, strict=True):
                with self._inside(block):
                    self.assign(variable, x)
        self.block.append(choice)
        return [self.read(x, x.kind, Shape(x.count, True)) for x in merged]

    @contextmanager
    def loop(self, condition: Callable[[], Value]) -> Iterator[None]:
        self.block.append(loop := While())
        self.loops.append(loop)
        with self._inside(loop.test):
            loop.condition = condition()
        with self._inside(loop.body):
            yield
        self.loops.pop()

    def call(
        self, name: str, shape: Shape, body: Callable[..., Value], *arguments: Value | Storage
    ) -> Value:
        if name not in self.file.functions:
            self.file.functions[name] = self._outlined(name, body, arguments)
        self.file.functions[name].calls += 1
        if any(isinstance(x, Storage) for x in arguments):  # so it is called for what it writes
            self.block.append(Effect(call_of(name, len(arguments)), arguments, callee=name))
            return c_constant(FLOAT, 0.0)
        return self._call(name, FLOAT, shape.width, *arguments)

    def reference(self, array: Storage, kind: Kind) -> Storage:
        return array

    def call_library(self, name: str, *arguments: Value) -> Value:
        if arguments:
            return self._append(Value(FLOAT, 1, call_of(name, len(arguments)), arguments))
        self.helpers[name] = Helper(f"int {name}(void);")  # of the system, such as sched_yield
        self.block.append(Effect(call_of(name, 0), (), callee=name))
        return c_constant(FLOAT, 0.0)

    def _append(self, value: Value) -> Value:
        self.block.append(value)
        return value

    def _call(self, name: str, kind: Kind, width: int, *operands: Value | Storage) -> Value:
        return self._append(Value(kind, width, call_of(name, len(operands)), operands, name))

    def _apply(
        self, operation: str, syntax: Syntax, kind: Kind, *operands: Value, uses: str = ""
    ) -> Value:
        """Apply in each lane what `syntax` spells for one number. It may use one helper."""
        if (width := operands[0].width) > 1:
            uses = self.helpers.lanewise(operation, syntax, kind, width, operands, uses)
            syntax = call_of(uses, len(operands))
        return self._append(Value(kind, width, syntax, operands, uses, operation=operation))

    def _write(self, target: Storage, syntax: Syntax, *operands: Value, callee: str = "") -> None:
        target.is_written = True
        self.block.append(Effect(syntax, (target, *operands), target, callee))

    def _widened(self, x: Value) -> Value:
        """Return x, with a cast if it is a word that is written as a plain int."""
        return self._append(Value(WORD, 1, WIDENED, (x,))) if _is_int(x) else x

    def _bits(self, mask: Value) -> Value:
        """Return one word whose bit i is lane i of the mask."""
        if mask.width == 1:
            return self._append(Value(WORD, 1, WIDENED, (mask,)))
        return self._call(self.helpers.mask_bits(mask), WORD, 1, mask)

    def _declared(self, array: Storage) -> Storage:
        self.function.arrays.append(array)
        return array

    def _place(self, array: Storage, index: Value) -> tuple[Value, Sequence[Value]]:
        """Return where an entry lies, and the stride to the next unless that is 1.

        Threads' copies lie as (block, entry, thread), so that a block reads neighbours.
        """
        if array.own_size is None:
            return index, ()
        if array not in self.starts:
            self.starts[array] = Value(WORD, 1, _OWN_START, (array.own_size,))
            self.kernel.body.insert(0, self.starts[array])
        stride, shape = c_constant(WORD, BLOCK_THREADS), Shape(index.width, True)
        start, apart = (self.broadcast(x, WORD, shape) for x in (self.starts[array], stride))
        return self.binary("+", WORD, start, self.binary("*", WORD, index, apart)), (stride,)

    @contextmanager
    def _inside(self, block: Block) -> Iterator[None]:
        outer, self.block = self.block, block
        yield
        self.block = outer

    def _outlined(
        self, name: str, body: Callable[..., Value], like: Sequence[Value | Storage]
    ) -> CFunction:
        """Write a function that takes arguments like these."""
        caller, self.function = self.function, CFunction(name)
        function = self.function
        function.arguments = [
            Value(x.kind, x.width, OPERAND, name="x")
            if isinstance(x, Value)
            else Storage("rows", x.kind, Home.ARGUMENT, is_written=True)
            for x in like
        ]
        with self._inside(function.body):
            function.result = body(*function.arguments)
        self.function = caller
        return function


def _first_operand(x: Value) -> Value:
    assert isinstance(operand := x.operands[0], Value)
    return operand


def _is_int(x: Value) -> bool:
    return x.kind == WORD and x.syntax.text.isdigit()


def _is_low_half(x: Value) -> bool:
    """Whether x is a word whose high half has just been cleared."""
    mask = x.operands[-1] if x.operation == "and" else None
    return isinstance(mask, Value) and mask.number == _LOW_HALF
