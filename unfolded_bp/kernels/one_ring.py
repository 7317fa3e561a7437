"""Sums of plane waves along the array: the kernel for `channels/one_ring.py`."""

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_bp.kernels.linalg.transform import Schedule, schedule, transform
from unfolded_bp.kernels.vector.memory import HEAP, Array, load, store, zeros, zip_half
from unfolded_bp.kernels.vector.runtime import helper, kernel
from unfolded_bp.kernels.vector.simd import LANES, join
from unfolded_bp.kernels.vector.threads import in_threads


def channels_and_powers(
    phases: Float[Tensor, "D K M"],
    amplitudes: Float[Tensor, "D K 2 M"],
    weights: Float[Tensor, " K"],
    antennas: int,
) -> tuple[Complex[Tensor, "D N M"], Float[Tensor, "D N M"]]:
    """Each drop's channel, and its users' mean power in each DFT beam. Four must divide K.

    Wave k of user m turns by `phases` from one antenna to the next. It has the mean power
    `weights`, and in this channel the complex amplitude `amplitudes` times the root of that.
    """
    drops, _, users = phases.shape
    cosines, sines = phases.cos(), phases.sin()
    inputs = [cosines, sines, amplitudes]
    if users % LANES:
        inputs = [torch.nn.functional.pad(each, (0, -users % LANES)) for each in inputs]
    cos, sin, gains = (each.contiguous().numpy() for each in inputs)
    h = np.empty((drops, antennas, users), np.complex64)
    powers = np.empty((drops, antennas, cos.shape[-1]), np.float32)
    shares, steps = weights.numpy(), schedule(antennas)
    in_threads(
        lambda d: _draw(cos[d], sin[d], gains[d], shares, steps, h[d].view(np.float32), powers[d]),
        drops,
    )
    return torch.from_numpy(h), torch.from_numpy(powers)[..., :users]


@kernel
def _draw(
    cos: Array, sin: Array, gains: Array, weights: Array, steps: Schedule, h: Array, powers: Array
) -> None:
    antennas, users = h.shape[1], h.shape[2] // 2
    waves, columns = zeros(HEAP, len(weights), 2, LANES), zeros(HEAP, 2, antennas, 2, LANES)
    total, spectrum = columns[0], zeros(HEAP, antennas, 2, LANES)
    for d in range(len(h)):
        for j in range(0, users, LANES):
            for k in range(len(weights)):
                store(load(gains, d, k, j) * np.sqrt(weights[k]), waves, k, 0)
            _superpose(total, waves, cos[d], sin[d], j)
            for n in range(antennas):
                if j + LANES <= users:
                    store(zip_half(load(total, n, 0), 0), h, d, n, 2 * j)
                    store(zip_half(load(total, n, 0), 1), h, d, n, 2 * j + LANES)
                else:
                    for m in range(j, users):
                        h[d, n, 2 * m] = total[n, 0, m - j]
                        h[d, n, 2 * m + 1] = total[n, 1, m - j]

            # The covariance is Toeplitz: beam powers are the DFT of its tapered first column.
            for k in range(len(weights)):
                store(weights[k], waves, k, 0)
            _superpose(total, waves, cos[d], sin[d], j)
            for n in range(antennas):
                taper = (antennas - n) * (2 / np.sqrt(antennas))
                store(load(total, n, 0) * taper, total, n, 0)
            transform(spectrum, np.intp(0), columns, steps)
            for n in range(antennas):
                store(load(spectrum, n, 0, 0) - 1, powers, d, n, j)


@helper
def _superpose(total: Array, waves: Array, cos: Array, sin: Array, j: int) -> None:
    """total[n] = the sum over k of waves[k] turned n times, for users j to j + 15."""
    for n in range(len(total)):
        store(0, total, n, 0)
    for k in range(0, len(waves), 4):
        z0, turn0 = load(waves, k, 0), join(load(cos, k, j), load(sin, k, j))
        z1, turn1 = load(waves, k + 1, 0), join(load(cos, k + 1, j), load(sin, k + 1, j))
        z2, turn2 = load(waves, k + 2, 0), join(load(cos, k + 2, j), load(sin, k + 2, j))
        z3, turn3 = load(waves, k + 3, 0), join(load(cos, k + 3, j), load(sin, k + 3, j))
        for n in range(len(total)):
            store(load(total, n, 0) + ((z0 + z1) + (z2 + z3)), total, n, 0)
            z0, z1, z2, z3 = z0 * turn0, z1 * turn1, z2 * turn2, z3 * turn3
