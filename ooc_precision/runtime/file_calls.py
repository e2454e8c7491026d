"""Reading and writing a part of a file from within a kernel, on any thread."""

import ctypes
import os
from typing import Any

from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

AVAILABLE = hasattr(os, "pread") and ctypes.sizeof(ctypes.c_void_p) == 8
_I32, _I64 = ir.IntType(32), ir.IntType(64)


def _transfer(name: str) -> Any:
    """Make call(file, array, count, first), in entries of the array. It says whether all moved."""
    symbol = f"ooc_precision_{name}"
    if AVAILABLE:
        function = getattr(ctypes.CDLL(None), name)
        binding.add_symbol(symbol, ctypes.cast(function, ctypes.c_void_p).value)

    @intrinsic
    def call(typing: Any, file: Any, array: Any, count: Any, first: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            if not AVAILABLE:
                return cgutils.false_bit
            data = context.make_array(array)(context, builder, arguments[1]).data
            size, offset = (builder.mul(n, _I64(array.dtype.bitwidth // 8)) for n in arguments[2:])
            shape = ir.FunctionType(_I64, [_I32, cgutils.voidptr_t, _I64, _I64])
            moved = builder.call(
                cgutils.get_or_insert_function(builder.module, shape, symbol),
                [arguments[0], builder.bitcast(data, cgutils.voidptr_t), size, offset],
            )
            return builder.icmp_signed("==", moved, size)

        return types.boolean(types.int32, array, types.int64, types.int64), generate

    return call


read_at, write_at = _transfer("pread"), _transfer("pwrite")
