"""Vectors of 32 numbers that kernels hold in registers.

They are plain LLVM vectors, so each CPU gets its own widest instructions. An array stands for its
flat memory, and offsets are not checked.
"""

from collections.abc import Callable, Hashable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, models, register_model

from ooc_precision.runtime.arrays import Array

WIDTH = 32
_I32, _I64 = ir.IntType(32), ir.IntType(64)
# Adding and subtracting this zeroes what would soon be a denormal number, which is very slow.
_FLUSH = 1e-12


class Lanes(types.Type):
    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        super().__init__(f"Lanes({dtype})")


@register_model(Lanes)
class _Model(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Lanes) -> None:
        element = manager.lookup(kind.dtype).get_value_type()
        super().__init__(manager, kind, ir.VectorType(element, WIDTH))


def aligned(length: int, dtype: Any) -> Array:
    """An empty array that starts on a cache line: a load across two lines costs double."""
    size = np.dtype(dtype).itemsize
    spare = np.empty(length + 64 // size, dtype)
    return spare[(-spare.ctypes.data % 64) // size :][:length]


class Buffers:
    """Aligned arrays that are handed out again, as fresh pages cost more than small steps do."""

    def __init__(self) -> None:
        self._held: dict[Hashable, Array] = {}

    def take(self, name: Hashable, length: int, dtype: Any) -> Array:
        held = self._held.get(name)
        if held is None or len(held) < length or held.dtype != dtype:
            held = self._held[name] = aligned(length + length // 4, dtype)
        return held[:length]


def _address(context: Any, builder: Any, signature: Any, arguments: Any, first: int) -> Any:
    """Where the array and the offset point that are the arguments from `first` on."""
    kind, offset_kind = signature.args[first : first + 2]
    data = context.make_array(kind)(context, builder, arguments[first]).data
    return builder.gep(data, [context.cast(builder, arguments[first + 1], offset_kind, types.intp)])


def _as_vectors(builder: Any, pointer: Any, width: int = WIDTH) -> Any:
    return builder.bitcast(pointer, ir.VectorType(pointer.type.pointee, width).as_pointer())


def _converted(builder: Any, vector: Any, element: Any) -> Any:
    if vector.type.element == element:
        return vector
    convert = builder.fpext if element == ir.DoubleType() else builder.fptrunc
    return convert(vector, ir.VectorType(element, WIDTH))


def _shuffled(builder: Any, a: Any, b: Any, picks: Any) -> Any:
    return builder.shuffle_vector(a, b, ir.VectorType(_I32, len(picks))(list(picks)))


def _larger(builder: Any, a: Any, b: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", a, b), a, b)


@intrinsic
def load(typing: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, 0)
        return builder.load(_as_vectors(builder, address), align=4)

    return Lanes(array.dtype)(array, offset), generate


@intrinsic
def store(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, 0)
        value = _converted(builder, arguments[2], address.type.pointee)
        builder.store(value, _as_vectors(builder, address), align=4)
        return context.get_dummy_value()

    return types.none(array, offset, vector), generate


@intrinsic
def stream(typing: Any, array: Any, offset: Any, vector: Any) -> Any:
    """A `store` at the start of a cache line, which neither reads the line nor keeps it."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, 0)
        written = builder.store(arguments[2], _as_vectors(builder, address), align=64)
        written.set_metadata("nontemporal", builder.module.add_metadata([_I32(1)]))
        return context.get_dummy_value()

    return types.none(array, offset, vector), generate


@intrinsic
def end_streams(typing: Any) -> Any:
    """Let other threads see what `stream` has written."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.fence("seq_cst")
        return context.get_dummy_value()

    return types.none(), generate


@intrinsic
def zeros(typing: Any, like: Any) -> Any:
    """In the precision of an array."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return context.get_value_type(signature.return_type)(None)

    return Lanes(like.dtype)(like), generate


@intrinsic
def add_product(typing: Any, start: Any, factor: Any, vector: Any) -> Any:
    """start + factor * vector, in the precision of `start`. The factor may be a number."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, a, b = arguments
        if not isinstance(factor, Lanes):
            a = context.cast(builder, a, factor, start.dtype)
            a = builder.insert_element(total.type(ir.Undefined), a, _I32(0))
            a = _shuffled(builder, a, a, [0] * WIDTH)
        a, b = (_converted(builder, each, total.type.element) for each in (a, b))
        return builder.fadd(total, builder.fmul(a, b, flags=["contract"]), flags=["contract"])

    return start(start, factor, vector), generate


def _elementwise(operation: Callable[..., Any]) -> Any:
    @intrinsic
    def apply(typing: Any, a: Any, b: Any) -> Any:
        return a(a, b), lambda context, builder, signature, pair: operation(builder, *pair)

    return apply


def _reduction(operation: Callable[..., Any]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        vector = arguments[0]
        while (half := vector.type.count // 2) > 0:
            halves = (_shuffled(builder, vector, vector, range(k, k + half)) for k in (0, half))
            vector = operation(builder, *halves)
        return builder.extract_element(vector, _I32(0))

    @intrinsic
    def apply(typing: Any, vector: Any) -> Any:
        return vector.dtype(vector), generate

    return apply


add, subtract = _elementwise(ir.IRBuilder.fadd), _elementwise(ir.IRBuilder.fsub)
multiply, maximum = _elementwise(ir.IRBuilder.fmul), _elementwise(_larger)
total, largest = _reduction(ir.IRBuilder.fadd), _reduction(_larger)


@intrinsic
def magnitude(typing: Any, vector: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind, name = arguments[0].type, f"llvm.fabs.v{WIDTH}f{vector.dtype.bitwidth}"
        function = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(kind, [kind]), name
        )
        return builder.call(function, arguments)

    return vector(vector), generate


@intrinsic
def flushed(typing: Any, vector: Any) -> Any:
    """With zeros in place of entries below about 1e-19."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        shift = arguments[0].type([_FLUSH] * WIDTH)
        # A callee's fast-math flags are put only on operations that have none of their own.
        raised = builder.fadd(arguments[0], shift, flags=["nsz"])
        return builder.fsub(raised, shift, flags=["nsz"])

    return vector(vector), generate


@intrinsic
def transpose_strip(
    typing: Any, source: Any, start: Any, source_stride: Any, target: Any, at: Any, stride: Any
) -> Any:
    """Copy 32 rows of 4 columns as 4 rows of 32."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        origin, goal = (_address(context, builder, signature, arguments, k) for k in (0, 3))

        def four(row: int) -> Any:
            address = builder.gep(origin, [builder.mul(_I64(row), arguments[2])])
            return builder.load(_as_vectors(builder, address, 4), align=4)

        def mixed(a: Any, b: Any, picks: tuple[int, ...]) -> Any:
            """The same shuffle within each half, which is the cheap kind."""
            return _shuffled(builder, a, b, [*picks, *(k + 4 for k in picks)])

        for first in range(0, WIDTH, 8):
            a, b, c, d = (
                _shuffled(builder, four(row), four(row + 4), range(8))
                for row in range(first, first + 4)
            )
            columns = [
                mixed(mixed(a, b, single), mixed(c, d, single), double)
                for single in ((0, 8, 1, 9), (2, 10, 3, 11))
                for double in ((0, 1, 8, 9), (2, 3, 10, 11))
            ]
            for row, column in enumerate(columns):
                address = builder.gep(
                    goal, [builder.add(builder.mul(_I64(row), arguments[5]), _I64(first))]
                )
                builder.store(column, _as_vectors(builder, address, 8), align=4)
        return context.get_dummy_value()

    return types.none(source, start, types.int64, target, at, types.int64), generate


@intrinsic
def on_stack(typing: Any, like: Any) -> Any:
    """An empty array of 32 vectors, for use within the calling kernel."""
    kind = types.Array(like.dtype, 1, "C")

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        element, array = (
            context.get_data_type(like.dtype),
            context.make_array(kind)(context, builder),
        )
        with builder.goto_entry_block():
            data = builder.alloca(element, WIDTH * WIDTH)
        data.align, size = 64, _I64(like.dtype.bitwidth // 8)
        context.populate_array(
            array,
            data=data,
            shape=[_I64(WIDTH * WIDTH)],
            strides=[size],
            itemsize=size,
            meminfo=None,
        )
        return array._getvalue()

    return kind(like), generate


@intrinsic
def prefetch(typing: Any, array: Any, offset: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = _address(context, builder, signature, arguments, 0)
        shape = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, _I32, _I32, _I32])
        function = cgutils.get_or_insert_function(builder.module, shape, "llvm.prefetch.p0")
        builder.call(function, [builder.bitcast(address, cgutils.voidptr_t), *map(_I32, (0, 3, 1))])
        return context.get_dummy_value()

    return types.none(array, offset), generate


@intrinsic
def take_number(typing: Any, counter: Any) -> Any:
    """Add one to counter[0] and return what it was, safely among threads."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        address = context.make_array(counter)(context, builder, arguments[0]).data
        return builder.atomic_rmw("add", address, _I64(1), "monotonic")

    return types.int64(counter), generate
