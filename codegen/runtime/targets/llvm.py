"""The back end that writes LLVM's vector instructions. `Backend` says what each method does."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager

from llvmlite import ir

from .backend import FLOAT, HALF_WORD, MASK, SINGLE, UNIFORM, WORD, Handle, Kind, Shape
from .llvm_scratch import (
    INT1,
    INT8,
    INT32,
    INT64,
    OPAQUE_POINTERS,
    LlvmObject,
    ScratchSpace,
    declared,
)
from .target import Target

LLVM_TYPES = {
    FLOAT: ir.DoubleType(),
    SINGLE: ir.FloatType(),
    WORD: INT64,
    HALF_WORD: INT32,
    MASK: INT1,
}
_ON_FLOATS = {"+": "fadd", "*": "fmul", "/": "fdiv"}
_ON_INTEGERS = {"+": "add", "*": "mul", "/": "sdiv", "&": "and_", "|": "or_", "^": "xor"}
_SHIFTS = {"<<": "shl", ">>": "lshr"}
_CONVERSIONS = {
    (FLOAT, SINGLE): "fptrunc",
    (SINGLE, FLOAT): "fpext",
    (FLOAT, WORD): "fptosi",
    (WORD, FLOAT): "sitofp",
    (WORD, HALF_WORD): "trunc",
    (HALF_WORD, WORD): "sext",
    (HALF_WORD, FLOAT): "sitofp",
    (HALF_WORD, SINGLE): "sitofp",
}


def _llvm_type(kind: Kind, shape: Shape) -> LlvmObject:
    """Return a vector type, or a scalar one for a single lane, whether or not that varies."""
    return LLVM_TYPES[kind] if shape.width == 1 else ir.VectorType(LLVM_TYPES[kind], shape.width)


def _load_options(kind: Kind, shape: Shape) -> dict[str, LlvmObject]:
    """Return the keyword by which a load through an opaque pointer is told its type."""
    return {"typ": _llvm_type(kind, shape)} if OPAQUE_POINTERS else {}


class LlvmBackend:
    """Appends to the function at which `builder` stands."""

    def __init__(self, builder: LlvmObject, target: Target, space: ScratchSpace) -> None:
        self.builder, self.target, self.space = builder, target, space
        self.uses: Counter[str] = Counter()

    def constant(self, kind: Kind, number: float) -> Handle:
        return ir.Constant(LLVM_TYPES[kind], number)

    def binary(self, symbol: str, kind: Kind, a: Handle, b: Handle) -> Handle:
        names = _ON_FLOATS if kind in (FLOAT, SINGLE) else _ON_INTEGERS
        return getattr(self.builder, names.get(symbol) or _SHIFTS[symbol])(a, b)

    def compare(self, symbol: str, kind: Kind, a: Handle, b: Handle) -> Handle:
        if kind in (FLOAT, SINGLE):
            return self.builder.fcmp_ordered(symbol, a, b)
        return self.builder.icmp_signed(symbol, a, b)

    def negate(self, x: Handle) -> Handle:
        return self.builder.fneg(x)

    def select(self, condition: Handle, a: Handle, b: Handle) -> Handle:
        return self.builder.select(condition, a, b)

    def instruction(self, name: str, kind: Kind, shape: Shape, *operands: Handle) -> Handle:
        lanes = f"v{shape.width}" * (shape.width > 1)
        return self._call(f"llvm.{name}.{lanes}{kind}", operands[0].type, *operands)

    def convert(self, x: Handle, old: Kind, kind: Kind, shape: Shape) -> Handle:
        return getattr(self.builder, _CONVERSIONS[old, kind])(x, _llvm_type(kind, shape))

    def reinterpret(self, x: Handle, kind: Kind, shape: Shape) -> Handle:
        return self.builder.bitcast(x, _llvm_type(kind, shape))

    def lane_numbers(self, shape: Shape) -> Handle:
        numbers = 0 if shape.width == 1 else list(range(shape.width))
        return ir.Constant(_llvm_type(WORD, shape), numbers)

    def broadcast(self, x: Handle, kind: Kind, shape: Shape) -> Handle:
        if shape.width == 1:
            return x
        blank, zeros = (ir.Constant(_llvm_type(each, shape), None) for each in (kind, HALF_WORD))
        return self.builder.shuffle_vector(self.insert(blank, 0, x), blank, zeros)

    def shuffle(self, x: Handle, places: Sequence[int]) -> Handle:
        if len(places) == 1:
            return self.builder.extract_element(x, INT32(places[0]))
        return self.shuffle_two(x, x, places)

    def shuffle_two(self, a: Handle, b: Handle, places: Sequence[int]) -> Handle:
        order = ir.Constant(ir.VectorType(INT32, len(places)), list(places))
        return self.builder.shuffle_vector(a, b, order)

    def insert(self, vector: Handle, lane: int, x: Handle) -> Handle:
        return self.builder.insert_element(vector, x, INT32(lane))

    def extract(self, x: Handle, shape: Shape, lane: Handle) -> Handle:
        return x if shape.width == 1 else self.builder.extract_element(x, lane)

    def any_lane(self, mask: Handle, shape: Shape) -> Handle:
        if shape.width == 1:
            return mask
        return self.builder.icmp_unsigned("!=", self._bits(mask, shape), INT64(0))

    def count_lanes(self, mask: Handle, shape: Shape) -> Handle:
        return self.builder.ctpop(self._bits(mask, shape))

    def first_lane(self, mask: Handle, shape: Shape) -> Handle:
        return self.builder.cttz(self._bits(mask, shape), INT1(0))

    def scratch(self, kind: Kind, count: int) -> Handle:
        is_kernel = self.builder is self.space.builder  # a function that it calls holds a vector
        if is_kernel and not self.space.reserve_stack(8 * count):
            return self.space.allocate(8 * count)
        with self.builder.goto_entry_block():
            block = self.builder.alloca(ir.ArrayType(LLVM_TYPES[kind], count))
        block.align = self.target.alignment
        return block

    def disguised(self, array: Handle, kind: Kind) -> Handle:
        address = self.reference(array, kind)
        signature = ir.FunctionType(address.type, [address.type])
        return self.builder.asm(signature, "", "=r,0", [address], side_effect=True)

    def table(self, data: bytes) -> Handle:
        module = self.builder.module
        array = ir.Constant(ir.ArrayType(INT8, len(data)), bytearray(data))
        table = ir.GlobalVariable(module, array.type, module.get_unique_name("table"))
        table.linkage, table.global_constant, table.initializer = "internal", True, array
        table.align = 8
        return table

    def load(self, array: Handle, kind: Kind, index: Handle, shape: Shape) -> Handle:
        address = self._address(array, kind, index, shape)
        return self.builder.load(address, align=1, **_load_options(kind, shape))

    def poll(self, array: Handle, kind: Kind, index: Handle) -> Handle:
        address = self._address(array, kind, index, UNIFORM)
        return self.builder.load_atomic(address, "monotonic", 8, **_load_options(kind, UNIFORM))

    def post(self, array: Handle, kind: Kind, index: Handle, x: Handle) -> None:
        address = self._address(array, kind, index, UNIFORM)
        self.builder.atomic_rmw("xchg", address, x, "monotonic")  # llvmlite's store needs a pointee

    def fence(self) -> None:
        self.builder.fence("acq_rel")

    def gather(self, array: Handle, kind: Kind, index: Handle, shape: Shape) -> Handle:
        if shape.width == 1:
            return self.load(array, kind, index, shape)
        builder, first = self.builder, self._address(array, kind, INT64(0), UNIFORM)
        start = builder.ptrtoint(first, INT64)
        offsets = builder.shl(index, self.broadcast(INT64(3), WORD, shape))  # 8 bytes each
        places = builder.add(self.broadcast(start, WORD, shape), offsets)
        addresses = builder.inttoptr(places, ir.VectorType(first.type, shape.width))
        name = f"llvm.masked.gather.v{shape.width}{kind}.v{shape.width}p0"
        result, every = _llvm_type(kind, shape), self.broadcast(INT1(1), MASK, shape)
        return self._call(name, result, addresses, INT32(8), every, ir.Constant(result, None))

    def store(self, array: Handle, kind: Kind, index: Handle, shape: Shape, x: Handle) -> None:
        self.builder.store(x, self._address(array, kind, index, shape), align=1)

    def accumulate(self, array: Handle, kind: Kind, index: Handle, shape: Shape, x: Handle) -> None:
        total = self.builder.fadd(self.load(array, kind, index, shape), x)
        self.store(array, kind, index, shape, total)

    def thread(self) -> tuple[Handle, Handle]:
        return INT64(0), INT64(1)

    def declare(self, kind: Kind, shape: Shape) -> Handle:
        with self.builder.goto_entry_block():
            return self.builder.alloca(_llvm_type(kind, shape))

    def read(self, variable: Handle, kind: Kind, shape: Shape) -> Handle:
        return self.builder.load(variable, **_load_options(kind, shape))

    def assign(self, variable: Handle, x: Handle) -> None:
        self.builder.store(x, variable)

    def branch(self, condition: Handle, likely: bool | None) -> AbstractContextManager[None]:
        return self.builder.if_then(condition, likely)

    def choose(
        self,
        condition: Handle,
        likely: bool | None,
        then: Callable[[], Sequence[Handle]],
        otherwise: Callable[[], Sequence[Handle]],
    ) -> list[Handle]:
        builder = self.builder
        with builder.if_else(condition, likely) as (first, second):
            with first:
                chosen, taken = then(), builder.block
            with second:
                others, skipped = otherwise(), builder.block
        merged = [builder.phi(x.type) for x in chosen]
        for phi, a, b in zip(merged, chosen, others, strict=True):
            phi.add_incoming(a, taken)
            phi.add_incoming(b, skipped)
        return merged

    @contextmanager
    def loop(self, condition: Callable[[], Handle]) -> Iterator[None]:
        builder = self.builder
        test, body, done = (builder.append_basic_block() for _ in range(3))
        builder.branch(test)
        builder.position_at_end(test)
        builder.cbranch(condition(), body, done)
        builder.position_at_end(body)
        yield
        builder.branch(test)
        builder.position_at_end(done)

    def call(
        self, name: str, shape: Shape, body: Callable[..., Handle], *arguments: Handle
    ) -> Handle:
        caller, result = self.builder, _llvm_type(FLOAT, shape)
        if name not in caller.module.globals:
            function = declared(caller, name, result, *(x.type for x in arguments))
            function.linkage = "internal"
            function.attributes.add("noinline")
            self.builder = ir.IRBuilder(function.append_basic_block())
            self.builder.ret(body(*function.args))
            self.builder = caller
        return self._call(name, result, *arguments)

    def reference(self, array: Handle, kind: Kind) -> Handle:
        return self._address(array, kind, INT64(0), UNIFORM)

    def call_library(self, name: str, *arguments: Handle) -> Handle:
        return self._call(name, LLVM_TYPES[FLOAT], *arguments)

    def _call(self, name: str, returns: LlvmObject, *arguments: Handle) -> Handle:
        function = declared(self.builder, name, returns, *(x.type for x in arguments))
        return self.builder.call(function, arguments)

    def _bits(self, mask: Handle, shape: Shape) -> Handle:
        """Return one word whose bit i is lane i of the mask."""
        return self.builder.zext(self.builder.bitcast(mask, ir.IntType(shape.width)), INT64)

    def _address(self, array: Handle, kind: Kind, index: Handle, shape: Shape) -> Handle:
        builder, element = self.builder, LLVM_TYPES[kind]
        if not OPAQUE_POINTERS:
            address = builder.gep(builder.bitcast(array, element.as_pointer()), [index])
            return builder.bitcast(address, _llvm_type(kind, shape).as_pointer())
        address = builder.gep(array, [index], source_etype=element)
        address.type = ir.PointerType()  # llvmlite would hand on the base's type, if it has one
        return address
