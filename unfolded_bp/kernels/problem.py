"""What every stage kernel is given: one channel, its vectors, and the beliefs to update.

A stage kernel is `run(problem, table) -> 1`. The table has a row of scalars for each layer.
"""

from typing import Any, NamedTuple

import numpy as np

from unfolded_bp.kernels.activation import (
    QPSK_SLOPE,
    Levels,
    complex_moments,
    qpsk_fraction,
    shape_terms,
    shaped,
    within_reach,
)
from unfolded_bp.kernels.vector.calls import signature_like
from unfolded_bp.kernels.vector.memory import Array, load, prefetch, store
from unfolded_bp.kernels.vector.runtime import helper, inlined
from unfolded_bp.kernels.vector.simd import LANES

TINY = 1e-15
OUT_OF_RANGE = 2  # what a stage returns in place of 1 if its numbers overflow
EPSILON = 2.0**-23
_LINES = 7  # in a step of `fetch_ahead`: 56 steps bring a channel of 64 x 48


class Carried(NamedTuple):
    """What outlasts a stage. Settled vectors leave the problem, so these go by `index`."""

    index: Array  # [T] each vector's place in the call. A stage settles it by writing ~place
    points: Array  # [levels] in the order of their labels
    prior: Array  # [T, rows, 2, M] each level's log-prior, then each bit's LLR; or no rows
    kept: Array  # [T, levels + 2, 2, M] for a stage to leave something to a later one
    llr: Array  # [T, bits / 2, 2, M] the output of a search
    searched: bool  # a search came before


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
    carried: Carried


def _stage_signature() -> Any:
    flat, table, planes, blocks = (np.empty((2,) * axes, np.float32) for axes in range(1, 5))
    indices = np.empty((2, 2), np.int64)
    carried = Carried(indices[0], flat, blocks, blocks, blocks, True)
    arrays = planes, planes, planes, planes, flat, flat, indices, indices
    return signature_like(Problem(*arrays, 1.0, 1, 1, Levels(1, 1.0), True, True, carried), table)


STAGE_SIGNATURE = _stage_signature()


@inlined
def fetch_ahead(upcoming: Array, step: int, lines: int = _LINES) -> None:
    """Prefetch a few cache lines of the next channel. Many at once would stall the core."""
    for line in range(step * lines, min((step + 1) * lines, len(upcoming) >> 4)):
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
