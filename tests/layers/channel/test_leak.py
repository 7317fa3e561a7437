"""The leak between subcarriers, in an OFDM signal that is shifted sample by sample."""

import math

import pytest
import torch
from slots import comb_layout, gaussian, jammer, send

import unfolded_bp as ubp
from unfolded_bp.layers.channel.leak import without_leak
from unfolded_bp.receivers.inputs import SlotCall
from unfolded_bp.receivers.scaling import scaled_slot

pytestmark = pytest.mark.usefixtures("no_gradients")
LAYOUT, SIZE, PREFIX = comb_layout(1, 288, bits=8), 512, 36


def through_the_air(grid, offset):
    """The offset is in subcarriers. The receiver's FFT begins in the middle of the prefix."""
    tones = torch.exp(
        2j * math.pi / SIZE * torch.arange(-PREFIX, SIZE)[:, None] * torch.arange(-144, 144)
    )
    times = torch.arange(14 * (PREFIX + SIZE)).view(14, -1, 1)
    samples = tones @ grid * torch.exp(2j * math.pi * offset / SIZE * times)
    window = slice(PREFIX // 2, PREFIX // 2 + SIZE)
    return tones[window].mH @ samples[:, :, window] / SIZE


@pytest.mark.parametrize("name", ["ls_irc", "layered_joint"])
@pytest.mark.parametrize("offset", [-0.013, 0.03])
def test_a_frequency_offset_costs_the_symbols_next_to_nothing(name, offset):
    clean, *_, bits = send(LAYOUT, 200, delays_us=(0.0,), shifts_hz=(0.0,))
    noise, sent = 0.02 * gaussian(*clean.shape), LAYOUT.constellation.modulate(bits)

    def error(shift):
        out = ubp.load_receiver(name)(through_the_air(clean, shift) + noise, LAYOUT)
        return float(LAYOUT.at_data(out.symbols - sent).abs().square().mean())

    assert (math.pi * offset) ** 2 / 3 > 3 * error(0)  # the leak's power
    assert error(offset) < 1.3 * error(0)


def test_a_slot_without_a_leak_is_left_as_it_is():
    y, _, n0, _ = send(LAYOUT, 35, slots=24, shifts_hz=(400, 350))
    y[:8] += jammer(LAYOUT, y[:8], 1000 * n0)
    y[8:16, 2, 100] *= 1e3
    slot = scaled_slot(SlotCall.of(y, LAYOUT, None), y.dtype)
    assert without_leak(slot) is slot
