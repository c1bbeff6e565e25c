"""A small language for kernels: Python that runs once, and leaves LLVM's instructions behind.

A kernel's arguments are 64-bit integers, and so are its addresses. Numbers come as quads, which
are vectors of four doubles. LLVM maps those onto whatever the CPU has.
"""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
from llvmlite import ir

WORD, _INT = ir.IntType(64), ir.IntType(32)
_DOUBLE = ir.DoubleType()
_FLOATS = {2: ir.HalfType(), 4: ir.FloatType(), 8: _DOUBLE}  # by their bytes
DOUBLES = np.dtype(np.float64)


class Value:
    """An integer, a double or a quad that the kernel will compute."""

    def __init__(self, builder: Any, value: Any) -> None:
        self._builder, self.ir = builder, value

    def _operand(self, other: "Value | float") -> Any:
        return other.ir if isinstance(other, Value) else self.ir.type(other)

    def _apply(self, name: str, other: "Value | float") -> "Value":
        if self.ir.type == WORD:
            result = getattr(self._builder, name)(self.ir, self._operand(other))
        else:  # a product and a sum may fuse
            operation = getattr(self._builder, f"f{name}")
            result = operation(self.ir, self._operand(other), flags=("contract",))
        return Value(self._builder, result)

    def __add__(self, other: "Value | float") -> "Value":
        return self._apply("add", other)

    def __sub__(self, other: "Value | float") -> "Value":
        return self._apply("sub", other)

    def __mul__(self, other: "Value | float") -> "Value":
        return self._apply("mul", other)

    def __floordiv__(self, other: "Value | int") -> "Value":
        """Of an integer that is not negative."""
        return self._apply("udiv", other)

    def compared(self, relation: str, other: "Value | float") -> Any:
        compare = self._builder.icmp_signed if self.ir.type == WORD else self._builder.fcmp_ordered
        return compare(relation, self.ir, self._operand(other))

    def where(self, condition: Any, otherwise: "Value | float") -> "Value":
        chosen = self._builder.select(condition, self.ir, self._operand(otherwise))
        return Value(self._builder, chosen)

    def at_most(self, other: "Value | int") -> "Value":
        return self.where(self.compared("<", other), other)

    def __getitem__(self, lane: int) -> "Value":
        return Value(self._builder, self._builder.extract_element(self.ir, _INT(lane)))

    def total(self) -> "Value":
        lanes = [self[k] for k in range(self.ir.type.count)]
        while half := len(lanes) // 2:
            lanes = [lanes[k] + lanes[half + k] for k in range(half)]
        return lanes[0]


class Code:
    """The body of one function."""

    #: Of a quad. A kernel that is bound by arithmetic may double them, before it writes anything.
    lanes = 4

    def __init__(self, function: Any) -> None:
        self._builder = ir.IRBuilder(function.append_basic_block())
        self.arguments = [self._value(argument) for argument in function.args]

    def _value(self, value: Any) -> Value:
        return Value(self._builder, value)

    def _word(self, value: Value | int) -> Any:
        return value.ir if isinstance(value, Value) else WORD(value)

    def _pointer(self, address: Value, kind: Any) -> Any:
        return self._builder.inttoptr(address.ir, kind.as_pointer())

    def integer(self, value: int) -> Value:
        return self._value(WORD(value))

    def double(self, value: float) -> Value:
        return self._value(_DOUBLE(value))

    def quad(self, *lanes: Value) -> Value:
        """With zeros after the given lanes."""
        quad = ir.Constant(ir.VectorType(_DOUBLE, self.lanes), None)
        for place, lane in enumerate(lanes):
            quad = self._builder.insert_element(quad, lane.ir, _INT(place))
        return self._value(quad)

    def splat(self, value: Value, lanes: int = 0) -> Value:
        lanes = lanes or self.lanes
        vector = ir.Constant(ir.VectorType(_DOUBLE, lanes), None)
        for place in range(lanes):
            vector = self._builder.insert_element(vector, value.ir, _INT(place))
        return self._value(vector)

    def totals(self, a: Value, b: Value, c: Value, d: Value) -> Value:
        """The sum of the lanes of each, as one quad."""

        def folded(left: Value, right: Value, *orders: list[int]) -> Value:
            masks = (ir.Constant(ir.VectorType(_INT, 4), order) for order in orders)
            first, second = (self._builder.shuffle_vector(left.ir, right.ir, m) for m in masks)
            return self._value(first) + self._value(second)

        neighbours = [0, 4, 2, 6], [1, 5, 3, 7]
        halves = folded(a, b, *neighbours), folded(c, d, *neighbours)
        return folded(*halves, [0, 1, 4, 5], [2, 3, 6, 7])

    def load(self, address: Value, dtype: np.dtype = DOUBLES, lanes: int = 0) -> Value:
        """A double, a quad of which 1 or 4 ``lanes`` are read, or with 2 a pair."""
        if lanes == 1:
            return self.quad(self.load(address, dtype))
        builder, size = self._builder, dtype.itemsize
        stored = _FLOATS[size] if dtype.kind == "f" else ir.IntType(8 * size)
        kind, wanted, whole = (
            ir.VectorType(it, lanes) if lanes else it for it in (stored, _DOUBLE, _INT)
        )
        value = builder.load(self._pointer(address, kind), align=1)
        if dtype.kind == "f":
            return self._value(value if kind == wanted else builder.fpext(value, wanted))
        if dtype.kind == "b":  # to NumPy, any byte but zero is True
            value = builder.icmp_unsigned("!=", value, ir.Constant(kind, None))
        if size < 4:
            value = (builder.sext if dtype.kind == "i" else builder.zext)(value, whole)
        convert = builder.uitofp if dtype.kind == "u" and size >= 4 else builder.sitofp
        return self._value(convert(value, wanted))

    def load_integer(self, address: Value, size: int = 8) -> Value:
        value = self._builder.load(self._pointer(address, ir.IntType(8 * size)), align=1)
        return self._value(self._builder.zext(value, WORD))

    def store_integer(self, address: Value, value: Value, size: int = 8) -> None:
        kind = ir.IntType(8 * size)
        stored = self._builder.trunc(value.ir, kind)
        self._builder.store(stored, self._pointer(address, kind), align=1)

    def add_to(self, address: Value, value: Value) -> None:
        self.store(address, self.load(address) + value)

    def store(self, address: Value, value: Value, lanes: int = 0) -> None:
        stored = (value[0] if lanes == 1 else value).ir
        self._builder.store(stored, self._pointer(address, stored.type), align=1)

    def prefetch(self, address: Value, level: int = 2) -> None:
        """Start to bring a line into the cache of this ``level``. Any address is safe."""
        pointer = self._pointer(address, ir.IntType(8))
        self._call("llvm.prefetch.p0", ir.VoidType(), [pointer, _INT(0), _INT(4 - level), _INT(1)])

    def call(self, name: str, signature: str, *arguments: Value | int) -> Value:
        """A C function. In ``signature``, its result and then each argument is an int or a word."""
        returned, *kinds = (_INT if letter == "i" else WORD for letter in signature)
        pairs = zip(arguments, kinds, strict=True)
        given = [self._builder.trunc(self._word(argument), kind) for argument, kind in pairs]
        return self._value(self._builder.sext(self._call(name, returned, given), WORD))

    def _call(self, name: str, returned: Any, arguments: Sequence[Any]) -> Any:
        module = self._builder.module
        kind = ir.FunctionType(returned, [argument.type for argument in arguments])
        function = module.globals.get(name) or ir.Function(module, kind, name)
        return self._builder.call(function, arguments)

    def loop(
        self,
        start: Value | int,
        stop: Value | int,
        step: int = 1,
        carried: list[Value] | None = None,
    ) -> Iterator[Value]:
        """As `range`, but it yields once. The body may replace the items of ``carried``."""
        builder, carried = self._builder, carried or []
        before, head, body, after = builder.block, *(builder.append_basic_block() for _ in range(3))
        initial = [self._word(start), *(value.ir for value in carried)]
        builder.branch(head)
        builder.position_at_end(head)
        current = [builder.phi(value.type) for value in initial]
        counter, *state = map(self._value, current)
        builder.cbranch(counter.compared("<", stop), body, after)
        builder.position_at_end(body)
        carried[:] = state
        yield counter
        for phi, first, later in zip(current, initial, [counter + step, *carried], strict=True):
            phi.add_incoming(first, before)
            phi.add_incoming(later.ir, builder.block)
        builder.branch(head)
        builder.position_at_end(after)
        carried[:] = state

    def in_quads(
        self, count: Value, carried: list[Value] | None = None, unrolled: bool = False
    ) -> Iterator[tuple[Value, int]]:
        """Each place below ``count`` with its lanes: a quad at a time, and the last few singly.

        Have a short body ``unrolled``. No optimiser sees this code, so none will do that.
        """
        step = self.lanes
        start, whole = count // 16 * 16 if unrolled else self.integer(0), count // step * step
        if unrolled:
            for place in self.loop(0, start, 16, carried):
                yield from ((place + k, step) for k in range(0, 16, step))
        yield from ((place, step) for place in self.loop(start, whole, step, carried))
        yield from ((place, 1) for place in self.loop(whole, count, 1, carried))

    def when(self, condition: Any) -> AbstractContextManager[Any]:
        return self._builder.if_then(condition)

    def finish(self, result: Value | int = 0) -> None:
        self._builder.ret(self._word(result))
