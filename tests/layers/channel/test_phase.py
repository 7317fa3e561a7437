"""Following a stream's phase, and resolving its shift, against the true ones."""

import math

import pytest
import torch
from slots import bit_errors, comb_layout, gaussian, mse, receiver_of, send

import unfolded_bp as ubp

pytestmark = pytest.mark.usefixtures("no_gradients")


def turned(layout, turns, snr_db, antennas=8):
    """y, h and the bits, if each stream is turned by `turns` `[D, S, M]`."""
    _, h, n0, bits = send(layout, snr_db, antennas, len(turns), (0, 0.2), (0.0, 0.0))
    h = h * torch.exp(2j * math.pi * turns)[:, :, None, None]
    x = layout.pilots + layout.is_data * layout.constellation.modulate(bits)
    return (h * x[..., None, :]).sum(-1) + n0**0.5 * gaussian(*h.shape[:4]), h, bits


def with_pilots_in(symbols, bits):
    usual = comb_layout(2, 72)
    pilots = torch.zeros_like(usual.pilots)
    pilots[symbols] = usual.pilots[2]
    return ubp.SlotLayout(pilots, ~pilots.any(-1), bits)


@pytest.mark.parametrize("name", ["layered_joint", "ls_irc"])
@pytest.mark.parametrize("symbols", [[2], [2, 11], [0, 7]])
@pytest.mark.parametrize("bits", [2, 6])
def test_the_data_resolves_a_shift_that_the_pilots_cannot(name, symbols, bits):
    layout, shifts = with_pilots_in(symbols, bits), torch.tensor([0.09, -0.07])
    y, _, sent = turned(layout, (torch.arange(14)[:, None] * shifts).expand(3, -1, -1), 25)
    out = ubp.load_receiver(name)(y, layout)
    assert (out.frequency_offset_hz - shifts * 28e3).abs().max() < 30
    assert not bit_errors(out.llr, sent, layout)


def test_two_neighbouring_symbols_of_pilots_show_a_shift_and_noise_does_not():
    layout, shifts = with_pilots_in([2, 3], 6), torch.tensor([0.012, -0.03])
    turns, joint = torch.arange(14)[:, None] * shifts, ubp.load_receiver("layered_joint")

    def surveyed(y):
        return torch.cat([joint.trace(each, layout)[0].belief.ramp.shift for each in y])

    y, _, sent = turned(layout, turns.expand(8, -1, -1), 25)
    assert (surveyed(y) - shifts).abs().max() < 2e-3
    assert not bit_errors(joint(y, layout).llr, sent, layout)
    assert not surveyed(turned(layout, torch.zeros(16, 14, 2), -5)[0]).any()


def test_noise_alone_gives_no_shift_and_hardly_a_phase():
    layout = comb_layout(2, 72, bits=4)
    y, _, _ = turned(layout, torch.zeros(64, 14, 2), -6)
    before, after = receiver_of(("Wiener", {}), ("Phase", {})).trace(y, layout)[:2]
    assert not after.belief.ramp.shift.any() and mse(after.h, before.h) < 1e-3


@pytest.mark.parametrize("after_a_detector", [False, True])
def test_a_random_walk_is_followed(after_a_detector):
    layout = comb_layout(2, 72, bits=4)
    steps = torch.randn(8, 14, 2, generator=torch.Generator().manual_seed(0)) * 5 / 360
    y, h, _ = turned(layout, steps.cumsum(1), 15)
    first = [("Wiener", {"layers": 2})] + [("Detect", {"detector": "mmse"})] * after_a_detector
    still, followed = (
        receiver_of(*first, *more)(y, layout, 10**-1.5).h
        for more in ([], [("Phase", {"layers": 3})])
    )
    assert mse(followed, h) < mse(still, h) / 3


def test_a_long_step_does_not_overshoot_where_symbols_are_sure():
    layout, turns = comb_layout(2, 72, bits=4), torch.zeros(8, 14, 2)
    turns[:, 5:8] = 10 / 360
    y, h, _ = turned(layout, turns, 25)
    receiver = receiver_of(("Wiener", {}), ("Phase", {"step": 2.0}))
    found = torch.cat([receiver(each[None], layout).h for each in y])
    assert (found * h.conj()).sum((2, 3)).angle().rad2deg().abs().max() < 2


@pytest.mark.parametrize("name", ["layered_joint", "ls_irc"])
def test_pilot_tones_that_streams_share_show_jumps_that_no_decision_survives(name):
    pilots = torch.zeros(30, 52, 2, dtype=torch.complex64)
    pilots[0:2, :, 0] = pilots[2:4, :, 1] = pilots[4:, 5::14] = 1
    layout = ubp.SlotLayout(pilots, ~pilots.any(-1), 6, 312.5)
    turns = (torch.rand(3, 30, 2, generator=torch.Generator().manual_seed(0)) - 0.5) * 30 / 360
    y, _, bits = turned(layout, turns * (torch.arange(30) > 3)[:, None], 28)
    assert not bit_errors(ubp.load_receiver(name)(y, layout).llr, bits, layout)


def test_both_scalars_get_a_gradient():
    layout = comb_layout(2, 24, bits=4)
    y, h, _ = turned(layout, 0.02 * gaussian(2, 14, 2).real, 15)
    receiver = receiver_of(("Wiener", {}), ("Phase", {"layers": 2}), learn=["step", "margin"])
    with torch.enable_grad():
        (receiver(y, layout, 0.03).h - h).abs().square().sum().backward()
    assert [bool(each.grad.abs() > 0) for each in receiver.parameters()] == [True] * 4
