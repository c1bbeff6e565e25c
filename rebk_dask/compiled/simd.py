"""Vectors of four doubles for numba, with loads, stores and prefetches by address.

numba's own vectoriser sets up and reduces its accumulators for each row of each tile, and cannot
prefetch, which halves the speed on narrow tiles. LLVM maps these onto whatever the CPU has.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

_INT = ir.IntType(32)
_DOUBLES = ir.VectorType(ir.DoubleType(), 4)


class _QuadType(types.Type):
    def __init__(self) -> None:
        super().__init__("rebk_quad")


quad = _QuadType()


@register_model(_QuadType)
class _QuadModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, _DOUBLES)


def _load(context: Any, builder: Any, address: Any, like: Any, width: int) -> Any:
    stored = context.get_value_type(like.dtype)
    kind, doubles = (
        (ir.VectorType(stored, 4), _DOUBLES) if width == 4 else (stored, ir.DoubleType())
    )
    value = builder.load(builder.inttoptr(address, kind.as_pointer()), align=1)
    return value if kind == doubles else builder.fpext(value, doubles)


@intrinsic
def load(typing: Any, address: Any, like: Any) -> Any:
    """Four numbers of the type of the array ``like``, as doubles."""
    return quad(address, like), lambda context, builder, _, args: _load(
        context, builder, args[0], like, 4
    )


@intrinsic
def load_one(typing: Any, address: Any, like: Any) -> Any:
    signature = types.float64(address, like)
    return signature, lambda context, builder, _, args: _load(context, builder, args[0], like, 1)


@intrinsic
def store(typing: Any, address: Any, value: Any) -> Any:
    """A quad, or one double."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        builder.store(args[1], builder.inttoptr(args[0], args[1].type.as_pointer()), align=1)
        return context.get_dummy_value()

    return types.none(address, value), generate


@intrinsic
def fma(typing: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c"""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        product = builder.fmul(args[0], args[1], flags=("contract",))
        return builder.fadd(product, args[2], flags=("contract",))

    return quad(quad, quad, quad), generate


def _packed(builder: Any, values: Any) -> Any:
    vector = ir.Constant(_DOUBLES, None)
    for place, value in enumerate(values):
        vector = builder.insert_element(vector, value, _INT(place))
    return vector


@intrinsic
def splat(typing: Any, value: Any) -> Any:
    return quad(types.float64), lambda context, builder, _, args: _packed(builder, [args[0]] * 4)


@intrinsic
def totals(typing: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """The sum of the lanes of each, as one quad."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        def folded(left: Any, right: Any, *orders: list[int]) -> Any:
            masks = (ir.Constant(ir.VectorType(_INT, 4), order) for order in orders)
            return builder.fadd(*(builder.shuffle_vector(left, right, mask) for mask in masks))

        halves = (folded(*pair, [0, 4, 2, 6], [1, 5, 3, 7]) for pair in (args[:2], args[2:]))
        return folded(next(halves), next(halves), [0, 1, 4, 5], [2, 3, 6, 7])

    return quad(quad, quad, quad, quad), generate


@intrinsic
def prefetch(typing: Any, address: Any) -> Any:
    """Start to bring a line into the second-level cache. Any address is safe."""

    def generate(context: Any, builder: Any, _: Any, args: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [builder.inttoptr(args[0], pointer), _INT(0), _INT(2), _INT(1)])
        return context.get_dummy_value()

    return types.none(address), generate
