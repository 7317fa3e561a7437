"""Delays and shifts in units of the grid, on 5G's grids and on others."""

import math

import pytest
import torch
from slots import bit_errors, comb_layout, send

import unfolded_bp as ubp

pytestmark = pytest.mark.usefixtures("no_gradients")
OWN_ESTIMATES = ["layered_joint", "ls_irc"]


@pytest.mark.parametrize("name", OWN_ESTIMATES)
@pytest.mark.parametrize("spacing_khz", [1.25, 120, 960])
def test_the_spacing_gives_the_offsets_their_units_and_changes_nothing_else(name, spacing_khz):
    usual, receiver = comb_layout(2, 48, bits=4), ubp.load_receiver(name)
    other = ubp.SlotLayout(usual.pilots, usual.is_data, 4, spacing_khz, cyclic_prefix=1 / 4)
    y = send(usual, 15, delays_us=(0.5,), shifts_hz=(900,))[0]
    first, second = receiver(y, usual), receiver(y, other)
    assert torch.equal(first.llr, second.llr)
    assert (second.timing_offset_us * spacing_khz / 30 - 0.5).abs().max() < 0.05
    assert (second.frequency_offset_hz * 30 / spacing_khz * 1.25 * 14 / 15 - 900).abs().max() < 40


def test_no_stream_takes_its_neighbours_cyclic_shift():
    place, shifts = torch.arange(72), torch.tensor([0, 1, 2, 4, 5, 8, 9, 11])
    pilots = torch.zeros(14, 72, 8, dtype=torch.complex64)
    pilots[[3, 10]] = torch.exp(2j * math.pi * place[:, None] * shifts / 12)
    layout = ubp.SlotLayout(pilots, ~pilots.any(-1), 4, 15)
    y, _, _, bits = send(layout, 22, 16, 8, delays_us=(0.0,), shifts_hz=(0.0,))
    assert not bit_errors(ubp.load_receiver("layered_joint")(y, layout).llr, bits, layout)


@pytest.mark.parametrize("delay_us", [-3.5, 3.5])
def test_a_stream_far_off_in_time_is_not_taken_for_noise(delay_us):
    layout = comb_layout(2, 96, bits=4)
    y, _, n0, bits = send(layout, 25, 8, delays_us=(delay_us,), shifts_hz=(0.0,))
    out = ubp.load_receiver("layered_joint")(y, layout)
    assert not bit_errors(out.llr, bits, layout) and (out.n0 + out.interference).max() < 1.5 * n0
