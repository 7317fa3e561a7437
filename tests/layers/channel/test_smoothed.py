"""The classical estimate, against the true channel and plain least squares."""

import math

import pytest
import torch
from slots import comb_layout, gaussian, mse, receiver_of, send, tones

import unfolded_bp as ubp

SMOOTHED = receiver_of(("Survey", {}), ("Smoothed", {}))


def test_a_flat_and_slow_channel_is_averaged_over_each_window():
    layout = comb_layout(4, 192)
    y, h, n0, _ = send(layout, 5, 8, 8, delays_us=(0.0,), shifts_hz=(0.0,))
    # A window has 96 pilots of energy 2 for each stream.
    assert 1 < mse(SMOOTHED(y, layout).h, h) / (n0 / 192) < 2.5


@pytest.mark.parametrize("snr_db", [0, 20, 40])
def test_it_is_never_behind_straight_lines(snr_db):
    layout = comb_layout(2, 100)
    y, h, n0, _ = send(layout, snr_db, delays_us=(0, 0.4, 1.2), shifts_hz=(200, -300, 0))
    assert mse(SMOOTHED(y, layout).h, h) < mse(ubp.load_receiver("ls_mmse")(y, layout, n0).h, h)


def test_streams_that_share_pilots_stay_apart_with_unlike_offsets():
    layout = comb_layout(4, 96)
    _, h, _, bits = send(layout, math.inf, delays_us=(0.0,), shifts_hz=(0.0,))
    late, high = torch.tensor([1.0, 0.5, -1.0, -0.5]), torch.tensor([400.0, 0, -400, 200])
    h = h * tones(layout, late, high).cfloat()[..., None, :]
    x = layout.pilots + layout.is_data * layout.constellation.modulate(bits)
    y = (h * x[..., None, :]).sum(-1) + 0.01 * gaussian(*h.shape[:4])
    assert mse(SMOOTHED(y, layout).h, h) < 2e-3


def test_it_serves_a_constant_channel_as_least_squares_does():
    batch = ubp.SlotLink(ubp.Rayleigh(8, 2), flat={}).draw(2, 5.0)
    one, other = (ubp.load_receiver(n)(batch.y, batch.layout).h for n in ("ls_irc", "ls_mmse"))
    assert torch.allclose(one, other, atol=1e-5)
