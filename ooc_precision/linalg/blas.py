"""SciPy's BLAS and LAPACK, callable from kernels that are cached on disk.

Each routine takes one tuple of its Fortran arguments. Whole numbers and floats are passed by
reference, flags are the constants below, and an array stands for its first element. The first
array decides between float32 and float64.
"""

from typing import Any

import numpy as np
from llvmlite import binding, ir
from numba import types
from numba.core import cgutils
from numba.extending import get_cython_function_address, intrinsic

UPPER, LEFT, RIGHT, PLAIN, TRANSPOSED = (np.uint8(ord(flag)) for flag in "ULRNT")
_POINTER = ir.IntType(8).as_pointer()


def _routine(library: str, name: str) -> Any:
    # Calling by symbol, not by address, is what lets the caller be cached.
    for letter in "sd":
        address = get_cython_function_address(f"scipy.linalg.cython_{library}", letter + name)
        binding.add_symbol(f"ooc_precision_{letter}{name}", address)

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kinds, pointers = signature.args[0], []
        real = next(kind.dtype for kind in kinds if isinstance(kind, types.Array))
        for kind, value in zip(kinds, cgutils.unpack_tuple(builder, arguments[0]), strict=True):
            if isinstance(kind, types.Array):
                pointer = context.make_array(kind)(context, builder, value).data
            else:
                if isinstance(kind, types.Float):
                    value = context.cast(builder, value, kind, real)
                elif kind.bitwidth > 8:
                    value = context.cast(builder, value, kind, types.int32)
                pointer = cgutils.alloca_once_value(builder, value)
            pointers.append(builder.bitcast(pointer, _POINTER))
        symbol = f"ooc_precision_{'s' if real == types.float32 else 'd'}{name}"
        shape = ir.FunctionType(ir.VoidType(), [_POINTER] * len(pointers))
        builder.call(cgutils.get_or_insert_function(builder.module, shape, symbol), pointers)
        return context.get_dummy_value()

    @intrinsic
    def call(context: Any, arguments: Any) -> Any:
        return types.none(arguments), generate

    return call


gemm, trsm = (_routine("blas", name) for name in ("gemm", "trsm"))
potrf, potri = (_routine("lapack", name) for name in ("potrf", "potri"))
