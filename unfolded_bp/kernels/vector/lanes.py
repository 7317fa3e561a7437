"""Questions about all lanes of a real vector at once, as a search asks them."""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import intrinsic

from unfolded_bp.kernels.vector.simd import FLOATS, INTEGERS, LANES, REAL, unpack


def _reduction(combine: Callable[[Any, Any, Any], Any]) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        value, step = values[0], LANES // 2
        while step:
            partner = INTEGERS([k ^ step for k in range(LANES)])
            value = combine(builder, value, builder.shuffle_vector(value, value, partner))
            step //= 2
        return builder.extract_element(value, ir.IntType(32)(0))

    return intrinsic(lambda typing, vector: (types.float32(REAL), generate))


least = _reduction(lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))
total = _reduction(lambda builder, a, b: builder.fadd(a, b))


@intrinsic
def lane_numbers(typing: Any) -> Any:
    """0 to 15."""
    return REAL(), lambda *_: FLOATS([float(k) for k in range(LANES)])


@intrinsic
def lanes_at_most(typing: Any, vector: Any, bound: Any) -> Any:
    """A whole number whose bit k is set if lane k does not exceed `bound`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        below = builder.fcmp_ordered("<=", values[0], unpack(context, builder, bound, values[1]).re)
        return builder.zext(builder.bitcast(below, ir.IntType(LANES)), ir.IntType(64))

    return types.int64(REAL, bound), generate


@intrinsic
def first_lane(typing: Any, mask: Any) -> Any:
    """The lowest bit that is set; 64 if there is none."""
    return types.int64(types.int64), lambda _, builder, __, values: builder.cttz(
        values[0], ir.IntType(1)(0)
    )


@intrinsic
def lane_count(typing: Any, mask: Any) -> Any:
    """The number of bits that are set."""
    return types.int64(types.int64), lambda _, builder, __, values: builder.ctpop(values[0])
