"""What every stage kernel is given: one channel, its vectors, and the beliefs to update.

A stage kernel is `run(problem, table) -> 1`. The table has a row of scalars for each layer.
"""

from typing import NamedTuple

from numba import types

from unfolded_bp.kernels.activation import (
    QPSK_SLOPE,
    Levels,
    complex_moments,
    qpsk_fraction,
    shape_terms,
    shaped,
    within_reach,
)
from unfolded_bp.kernels.memory import Array, load, prefetch, store
from unfolded_bp.kernels.runtime import helper, inlined
from unfolded_bp.kernels.simd import LANES

TINY = 1e-15
EPSILON = 2.0**-23
_LINES = 7  # in a step of `fetch_ahead`: 56 steps bring a channel of 64 x 48


class Problem(NamedTuple):
    """The normalised model. N and M in the shapes are padded to whole vectors."""

    xi: Array  # [N, 2, M] the channel, on DFT beams if any stage needs them
    r: Array  # [T, 2, N]
    q: Array  # [T, 2, M] the beliefs, updated in place
    p: Array  # [T, 2, M]
    arena: Array  # for `zeros` and `empty`, emptied before each stage
    upcoming: Array  # the next channel, flat. A stage may prefetch it while it computes
    beams: Array  # [G, B]
    selected: Array  # [G, S]
    n0: float
    antennas: int
    users: int
    levels: Levels
    first: bool  # no stage came before
    last: bool  # leave the soft output in q and p


_PLANES, _INDICES = types.float32[:, :, ::1], types.int64[:, ::1]
_LEVELS = types.NamedTuple((types.int64, types.float64), Levels)
PROBLEM = types.NamedTuple(
    (
        *[_PLANES] * 4,
        *[types.float32[::1]] * 2,
        *[_INDICES] * 2,
        types.float64,
        *[types.int64] * 2,
        _LEVELS,
        *[types.boolean] * 2,
    ),
    Problem,
)
STAGE_SIGNATURE = types.int64(PROBLEM, types.float32[:, ::1])


@inlined
def fetch_ahead(upcoming: Array, step: int) -> None:
    """Prefetch a few cache lines of the next channel. Many at once would stall the core."""
    for line in range(step * _LINES, min((step + 1) * _LINES, len(upcoming) >> 4)):
        prefetch(upcoming, line * LANES)


@helper
def replicas(x: Array, q: Array, p: Array, gain: float, shape: float, levels: Levels) -> None:
    """x = f1(q, p) for one vector."""
    linear, cubic = shape_terms(shape, levels)
    for j in range(0, x.shape[-1], LANES):
        if levels.positive == 1:
            above, inverse = qpsk_fraction(within_reach(load(q, j) * (gain * QPSK_SLOPE)))
            mean = above * inverse
        else:
            mean = complex_moments(load(q, j) * gain, load(p, j) * gain, levels)[0]
        store(shaped(mean, linear, cubic), x, j)
