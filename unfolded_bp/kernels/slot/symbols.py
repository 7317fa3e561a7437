"""`Mixture.moments`: each symbol's mean and variance, from the LLRs of its bits."""

import math

import numpy as np
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_bp.kernels.activation import LOG2_E, exp2
from unfolded_bp.kernels.arrays import flat_of, new
from unfolded_bp.kernels.slot.rows import choose_rows, gather, new_places, room_for, scatter
from unfolded_bp.kernels.vector.memory import Array, load, store
from unfolded_bp.kernels.vector.runtime import kernel
from unfolded_bp.kernels.vector.simd import LANES, PAIR, magnitude, real, with_sign
from unfolded_bp.kernels.vector.threads import in_threads


def moments(
    llr: Float[Tensor, "*batch M bits"], bits: tuple[int, ...]
) -> tuple[Complex[Tensor, "*batch M"], Float[Tensor, "*batch M"]]:
    """`bits` has each user's bits a symbol."""
    mean, variance = new(*llr.shape[:-1], is_complex=True), new(*llr.shape[:-1])
    together = math.ceil(LANES / len(bits))  # vectors that make a row worth transposing
    together = math.gcd(together, llr.shape[:-2].numel())
    arrays = flat_of(llr), flat_of(mean), flat_of(variance), np.array(bits * together) // 2
    rows = llr.shape[:-2].numel() // together
    in_threads(lambda part: _moments(*arrays, llr.shape[-1], part.start, part.stop), rows, 2**10)
    return mean, variance


@kernel
def _moments(
    llr: Array, mean: Array, variance: Array, depths: Array, most: int, first: int, stop: int
) -> None:
    users, places, rows = len(depths), new_places(), np.empty(LANES, np.int64)
    given, means, variances = room_for(users * most), room_for(2 * users), room_for(users)
    for start in range(first, stop, LANES):
        count = min(LANES, stop - start)
        choose_rows(rows, start, count)
        gather(given, llr, rows, users * most, places)
        for m, depth in enumerate(depths):
            unit, total = math.sqrt(1.5 / ((1 << 2 * depth) - 1)), real(0)
            for plane in range(2):
                # A level is s (2^k w - u), with its first bit's sign s and the others' level u.
                level = real(0)
                for step in range(depth):
                    own = load(given, (m * most + 2 * (depth - 1 - step) + plane) * LANES)
                    odds, size = exp2(magnitude(own) * -LOG2_E), (1 << step) * unit - level
                    share = 1 / (1 + odds)
                    level = with_sign((1 - odds) * share, -own) * size
                    total += (odds * 4) * ((share * size) * (share * size))
                store(level, means, m * PAIR + plane * LANES)
            store(total, variances, m * LANES)
        scatter(mean, start, count, means, 2 * users, places, given)
        scatter(variance, start, count, variances, users, places, given)
