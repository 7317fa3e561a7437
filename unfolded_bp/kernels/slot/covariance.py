"""The weighted sample covariance of the residuals in each cell, for `layers/channel/noise.py`."""

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_bp.kernels.arrays import array_of, flat_of
from unfolded_bp.kernels.linalg.by_lane import product_row, room
from unfolded_bp.kernels.linalg.products import load_pair
from unfolded_bp.kernels.slot.rows import gather, new_places, room_for
from unfolded_bp.kernels.vector.memory import HEAP, Array, load, store, zeros
from unfolded_bp.kernels.vector.runtime import kernel
from unfolded_bp.kernels.vector.simd import LANES, PAIR, conj, root
from unfolded_bp.kernels.vector.threads import in_threads


def covariances(
    residual: Complex[Tensor, "D P F N"], shares: Float[Tensor, "D C P J"], starts: list[int]
) -> Complex[Tensor, "D C N N"]:
    """Cell c takes J subcarriers from `starts[c]` on. Those beyond the band have no share."""
    (slots, cells, _, _), antennas = shares.shape, residual.shape[-1]
    out = np.empty((slots * cells, antennas, antennas), np.csingle)
    given = flat_of(residual), array_of(shares), np.array(starts), residual.shape[2]
    in_threads(lambda part: _sum(out, *given, part.start, part.stop), len(out), 4 * LANES)
    return torch.from_numpy(out.reshape(slots, cells, antennas, antennas))


@kernel
def _sum(
    out: Array, residual: Array, shares: Array, starts: Array, band: int, first: int, stop: int
) -> None:
    """With a cell in each lane."""
    antennas, (cells, symbols, reach) = out.shape[1], shares.shape[1:]
    given, own, places = room_for(2 * antennas), room_for(reach), new_places()
    rows, sums = zeros(HEAP, reach, 2, room(antennas)), zeros(HEAP, 2, antennas, 2, room(antennas))
    chosen, flat = np.empty((4, LANES), np.int64), shares.reshape(-1)
    for start in range(first, stop, LANES):
        count = min(LANES, stop - start)
        for s in range(symbols):
            for k in range(LANES):
                d, c = divmod(start + min(k, count - 1), cells)
                chosen[0, k], chosen[1, k] = (d * cells + c) * symbols + s, (d * symbols + s) * band
                chosen[2, k] = starts[c]
            gather(own, flat, chosen[0], reach, places)
            for j in range(reach):
                for k in range(LANES):
                    chosen[3, k] = chosen[1, k] + min(max(chosen[2, k] + j, 0), band - 1)
                gather(given, residual, chosen[3], 2 * antennas, places)
                factor = root(load(own, j * LANES))
                for n in range(antennas):
                    store(conj(load_pair(given, n * PAIR)) * factor, rows, j, n * LANES)
            for n in range(antennas):
                product_row(sums[min(s, 1)], rows, n, rows, reach, n, antennas)
                for at in range(n * LANES, antennas * LANES if s else 0, LANES):
                    store(load(sums, 0, n, at) + load(sums, 1, n, at), sums, 0, n, at)
        for k in range(count):
            for n in range(antennas):
                for other in range(n, antennas):
                    place = np.uintp(other * LANES + k)
                    re, im = sums[0, n, 0, place], sums[0, n, 1, place] * (other > n)
                    out[start + k, n, other], out[start + k, other, n] = (
                        complex(re, im),
                        complex(re, -im),
                    )
