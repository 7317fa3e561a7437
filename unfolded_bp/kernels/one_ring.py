"""Sums of plane waves along the array: the kernel for `channels/one_ring.py`."""

import numpy as np
import torch
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_bp.kernels.memory import Array, load, store, zeros, zip_half
from unfolded_bp.kernels.runtime import helper, in_threads, kernel
from unfolded_bp.kernels.simd import LANES, join, real
from unfolded_bp.kernels.transform import Schedule, schedule, transform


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
    waves = zeros(len(weights), 2, users)
    total, spare = zeros(antennas, 2, users), zeros(antennas, 2, users)
    nothing, whole = zeros(0), users & -LANES
    for d in range(len(h)):
        for k in range(len(weights)):
            for j in range(0, users, LANES):
                store(load(gains, d, k, j) * np.sqrt(weights[k]), waves, k, j)
        _superpose(total, waves, cos[d], sin[d])
        for n in range(antennas):
            for j in range(0, whole, LANES):
                store(zip_half(load(total, n, j), 0), h, d, n, 2 * j)
                store(zip_half(load(total, n, j), 1), h, d, n, 2 * j + LANES)
            for m in range(whole, users):
                h[d, n, 2 * m], h[d, n, 2 * m + 1] = total[n, 0, m], total[n, 1, m]

        # The covariance is Toeplitz: beam powers are the DFT of its tapered first column.
        for k in range(len(weights)):
            for j in range(0, users, LANES):
                store(weights[k], waves, k, j)
        _superpose(total, waves, cos[d], sin[d])
        for n in range(antennas):
            taper = (antennas - n) * (2 / np.sqrt(antennas))
            for j in range(0, users, LANES):
                store(load(total, n, j) * taper, total, n, j)
        transform(total, spare, steps, nothing)
        for n in range(antennas):
            for j in range(0, users, LANES):
                store(real(load(total, n, j)) - 1, powers, d, n, j)


@helper
def _superpose(total: Array, waves: Array, cos: Array, sin: Array) -> None:
    """total[n] = the sum over k of waves[k] turned n times, four waves at once."""
    for j in range(0, total.shape[-1], LANES):
        for n in range(len(total)):
            store(0, total, n, j)
        for k in range(0, len(waves), 4):
            z0, turn0 = load(waves, k, j), join(load(cos, k, j), load(sin, k, j))
            z1, turn1 = load(waves, k + 1, j), join(load(cos, k + 1, j), load(sin, k + 1, j))
            z2, turn2 = load(waves, k + 2, j), join(load(cos, k + 2, j), load(sin, k + 2, j))
            z3, turn3 = load(waves, k + 3, j), join(load(cos, k + 3, j), load(sin, k + 3, j))
            for n in range(len(total)):
                store(load(total, n, j) + ((z0 + z1) + (z2 + z3)), total, n, j)
                z0, z1, z2, z3 = z0 * turn0, z1 * turn1, z2 * turn2, z3 * turn3
