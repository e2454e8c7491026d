"""Choices and quotients on the vectors of `lanes`, for searches that must not branch."""

from typing import Any

from llvmlite import ir
from numba.extending import intrinsic

from ooc_precision.linalg import lanes
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.jit import bare_kernel


@intrinsic
def filled(typing: Any, number: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        empty = context.get_value_type(signature.return_type)(ir.Undefined)
        first = builder.insert_element(empty, arguments[0], ir.IntType(32)(0))
        return builder.shuffle_vector(
            first, empty, ir.VectorType(ir.IntType(32), lanes.WIDTH)(None)
        )

    return lanes.Lanes(number)(number), generate


@intrinsic
def divide(typing: Any, a: Any, b: Any) -> Any:
    return a(a, b), lambda context, builder, signature, pair: builder.fdiv(*pair)


@intrinsic
def if_above(typing: Any, a: Any, b: Any, then: Any, otherwise: Any) -> Any:
    """In each lane, `then` if a > b."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", *arguments[:2]), *arguments[2:])

    return then(a, b, then, otherwise), generate


@bare_kernel
def first_largest(values: Array, peaks: Any) -> int:
    """Where the largest value is, or -1 unless it is positive. `peaks` has the largest by lane."""
    best = lanes.largest(peaks)
    if best > 0:
        for start in range(0, len(values), lanes.WIDTH):
            if lanes.largest(lanes.load(values, start)) == best:
                for at in range(start, start + lanes.WIDTH):
                    if values[at] == best:
                        return at
    return -1
