"""Estimating noise and its colour, against their true values."""

import math

import pytest
import torch
from slots import comb_layout, gaussian, mse, send

from unfolded_bp.layers.channel.colour import from_samples
from unfolded_bp.layers.channel.quiet import quiet_of
from unfolded_bp.layers.channel.windows import Windows


@pytest.mark.parametrize(("antennas", "samples"), [(4, 40), (16, 24), (64, 24)])
def test_a_spike_and_the_floor_are_found_in_few_samples(antennas, samples):
    rows, direction = gaussian(50, 8, samples, antennas), torch.ones(antennas) / antennas**0.5
    counts, cells = torch.full((1, 8), float(samples)), Windows(96, 12)
    n0, colour = from_samples(cells, rows.mT @ rows.conj() / samples, counts)
    assert abs(n0.mean() - 1) < 0.02 and (colour is None or colour.powers.mean() < 1.01)
    rows = rows + 10 * gaussian(50, 8, samples, 1, seed=2) * direction
    n0, colour = from_samples(cells, rows.mT @ rows.conj() / samples, counts)
    assert abs(n0.mean() - 1) < 0.03 and colour.powers[..., :-1].mean() < 1.01
    # The power that the estimated direction truly has, which is less than the sample's.
    true = 1 + 100 * (direction.cfloat() @ colour.directions[..., -1:]).abs().square().mean()
    assert abs(colour.powers[..., -1].mean() / true - 1) < 0.04


@pytest.mark.parametrize(("streams", "subcarriers"), [(2, 12), (4, 48), (4, 60)])
def test_the_quiet_mixes_cancel_the_streams_and_keep_the_noise(streams, subcarriers):
    layout = comb_layout(streams, subcarriers)
    y = send(layout, math.inf, delays_us=(-0.9, 0.4, 1.8), shifts_hz=(1500, 0, -700))[0]
    quiet = quiet_of(layout, y.device, y.dtype)
    assert mse(quiet.of(y), 0) < 2e-3 * mse(y, 0)
    heard = quiet.of(gaussian(200, *y.shape[1:])).abs().square().sum((1, 2, 3)).mean()
    assert abs(heard / quiet.counts.sum() - 1) < 0.05
