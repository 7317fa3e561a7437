"""Between 16 rows of a tensor and 16 lanes. A row is a matrix, flat and as PyTorch keeps it."""

import numpy as np

from unfolded_bp.kernels.vector.across import turn
from unfolded_bp.kernels.vector.memory import HEAP, Array, empty, load, store
from unfolded_bp.kernels.vector.runtime import allocating, helper, inlined
from unfolded_bp.kernels.vector.simd import LANES

_VECTORS, _STARTS = range(2)


@allocating
def new_places() -> Array:
    """Room for `gather` and `scatter` to say where their rows start."""
    places = np.empty((2, LANES), np.int64)
    for k in range(LANES):
        places[_VECTORS, k] = k * LANES
    return places


@allocating
def room_for(width: int) -> Array:
    """For rows of so many real numbers."""
    return empty(HEAP, (width + LANES) * LANES)


@inlined
def choose_rows(rows: Array, first: int, count: int) -> None:
    """Spare lanes repeat the last row."""
    for k in range(LANES):
        rows[k] = first + min(k, count - 1)


@helper
def gather(lanes: Array, source: Array, rows: Array, width: int, places: Array) -> None:
    """Vector j receives number j of each row, so a complex number becomes a pair of vectors."""
    for k in range(LANES):
        places[_STARTS, k] = rows[k] * width
    for j in range(0, width, LANES):
        turn(lanes, places[_VECTORS], j * LANES, source, places[_STARTS], j, width - j)


@helper
def scatter(
    target: Array, first: int, count: int, lanes: Array, width: int, places: Array, spare: Array
) -> None:
    """Undo `gather`, for `count` rows from the row `first` on."""
    for k in range(LANES):
        places[_STARTS, k] = k * width
    # Backwards, so that what runs past a row is overwritten by the next.
    for j in range((width - 1) & -LANES, -1, -LANES):
        turn(spare, places[_STARTS], j, lanes, places[_VECTORS], j * LANES, LANES)
    copy(target, first * width, spare, 0, count * width)


@inlined
def copy(target: Array, at: int, source: Array, first: int, count: int) -> None:
    whole = count & -LANES
    for k in range(0, whole, LANES):
        store(load(source, first + k), target, at + k)
    for k in range(whole, count):
        target[np.uintp(at + k)] = source[np.uintp(first + k)]
