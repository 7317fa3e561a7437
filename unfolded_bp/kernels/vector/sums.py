"""Sums across lanes, for 16 vectors at a time: their totals end up in the lanes of one."""

from typing import Any

from numba.extending import intrinsic

from unfolded_bp.kernels.vector.memory import Array, load
from unfolded_bp.kernels.vector.runtime import inlined
from unfolded_bp.kernels.vector.simd import INTEGERS, LANES, Parts, Vector, pack, unpack


def _folder(even: list[int], step: int) -> Any:
    """Halves four vectors twice, by adding to each of the lanes `even` the one `step` further."""
    masks = INTEGERS(even), INTEGERS([place + step for place in even])

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def fold(a: Any, b: Any) -> Any:
            return builder.fadd(*(builder.shuffle_vector(a, b, mask) for mask in masks))

        vectors = [unpack(context, builder, signature.return_type, value) for value in values]
        planes = zip(*vectors, strict=True)
        return pack(builder, Parts(*(a and fold(fold(a, b), fold(c, d)) for a, b, c, d in planes)))

    return intrinsic(lambda typing, a, b, c, d: (a(a, b, c, d), generate))


# First within each quarter of a vector, then across quarters: one x86 instruction a shuffle.
start_sums = _folder([k & -4 | k % 2 * 2 | k // 2 % 2 * LANES for k in range(LANES)], 1)
_across_quarters = _folder([k // 4 * 8 + k % 4 for k in range(LANES)], 4)


@inlined
def finish_sums(started: Array) -> Vector:
    """The 16 totals, from the four results of `start_sums` in the first rows of `started`."""
    return _across_quarters(
        load(started, 0, 0), load(started, 1, 0), load(started, 2, 0), load(started, 3, 0)
    )


@inlined
def row_sums(rows: Array) -> Vector:
    """The totals of 16 rows of one vector each."""
    return _across_quarters(_four(rows, 0), _four(rows, 4), _four(rows, 8), _four(rows, 12))


@inlined
def _four(rows: Array, i: int) -> Vector:
    return start_sums(
        load(rows, i, 0), load(rows, i + 1, 0), load(rows, i + 2, 0), load(rows, i + 3, 0)
    )
