"""Calling a kernel by its address, so that each is compiled once and only if it is used."""

from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from unfolded_bp.kernels.vector.runtime import c_function

_compiled: dict[Callable[..., int], Any] = {}


def signature_like(*arguments: Any) -> Any:
    """That of a function which takes values like these and returns a whole number."""
    return types.int64(*map(numba.typeof, arguments))


def address_of(function: Callable[..., int], signature: Any, allocates: bool = True) -> int:
    if function not in _compiled:  # not by the signature too, whose hash takes a millisecond
        _compiled[function] = c_function(function, signature, allocates)
    return int(_compiled[function].address)


def caller(signature: Any) -> Any:
    """For kernels: `call(address, a, b)` of a function with this signature."""

    def generate(context: Any, builder: Any, _: Any, values: Any) -> Any:
        kind = ir.FunctionType(ir.IntType(64), [value.type for value in values[1:]])
        return builder.call(builder.inttoptr(values[0], kind.as_pointer()), values[1:])

    typed = types.int64(types.int64, *signature.args)
    return intrinsic(lambda typing, address, a, b: (typed, generate))
