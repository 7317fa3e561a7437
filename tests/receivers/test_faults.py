"""Broken antennas, notches, bursts and overwritten elements, each beside the slot without them."""

import pytest
import torch
from slots import bit_errors, comb_layout, gaussian, jammer, mse, send

import unfolded_bp as ubp

pytestmark = pytest.mark.usefixtures("no_gradients")
LAYOUT = comb_layout(4, 96, bits=4)
Y, H, N0, BITS = send(LAYOUT, 6, antennas=8)


@pytest.fixture(scope="module", params=["layered_joint", "ls_irc"])
def receiver(request):
    return ubp.load_receiver(request.param)


@pytest.fixture(scope="module")
def joint():
    return ubp.load_receiver("layered_joint")


def errors(receiver, y, counted=True):
    llr = receiver(y, LAYOUT).llr
    return bit_errors(llr.where(torch.as_tensor(counted), BITS.float() - 0.5), BITS, LAYOUT)


def changed(where, factor=1, added=0):
    y = Y.clone()
    y[where] = (factor * Y + added * N0**0.5 * gaussian(*Y.shape, seed=5))[where]
    return y


@pytest.mark.parametrize("dead", [[3], [0, 1, 6, 7]])
def test_dead_antennas_are_left_out(receiver, dead):
    others = [n for n in range(8) if n not in dead]
    out, without = receiver(changed((..., dead), 0), LAYOUT), receiver(Y[..., others], LAYOUT)
    assert mse(out.llr, without.llr) < 1e-4 * mse(without.llr, 0)
    assert not out.h[..., dead, :].any() and mse(out.h[..., others, :], without.h) < 1e-5
    assert (out.n0 / N0 - 1).abs().max() < 0.15


@pytest.mark.parametrize(("gain", "own_noise"), [(1, 0), (0.5j, 0), (1, 0.01)])
def test_an_antennas_copy_adds_nothing(receiver, gain, own_noise):
    copy = gain * Y[..., 2:3] + own_noise * N0**0.5 * gaussian(*Y.shape[:3], 1)
    out = receiver(torch.cat((Y, copy), -1), LAYOUT)
    assert bit_errors(out.llr, BITS, LAYOUT) == pytest.approx(errors(receiver, Y), rel=0.01)
    assert mse(out.h[..., 8, :], gain * out.h[..., 2, :]) < 1e-5


@pytest.mark.parametrize("gain", [1e-5, 0.1, 100])
def test_an_antennas_gain_does_not_matter(receiver, gain):
    y = changed((..., [1, 4]), gain)
    assert errors(receiver, y) == pytest.approx(errors(receiver, Y), rel=0.05)
    assert mse(receiver(y, LAYOUT).h[..., 1, :] / gain, H[..., 1, :]) < 0.2 * N0


def test_an_antenna_that_is_stuck_at_one_value_is_left_out(receiver):
    y = Y.clone()
    y[..., 7] = 3
    assert errors(receiver, y) == pytest.approx(errors(receiver, Y[..., :7]), rel=0.01)


def test_one_huge_value_costs_one_element(receiver):
    assert errors(receiver, changed((slice(None), 5, 10), 1e4)) < errors(receiver, Y) + 60


def test_noisy_antennas_do_no_more_harm_than_their_absence(receiver):
    noisy = changed((..., slice(5, 8)), added=30)
    assert errors(receiver, noisy) < 1.1 * errors(receiver, Y[..., :5])


def test_an_interferer_makes_no_antenna_unequal(joint):
    y = Y + jammer(LAYOUT, Y, 10 * N0)
    assert (10 * (joint(y, LAYOUT).n0 / N0).log10()).abs().max() < 1


@pytest.mark.parametrize("depth", [0, 1e-3, 0.05])
@pytest.mark.parametrize("band", [slice(24, 36), slice(47, 49), slice(70, 96)])
def test_a_notch_costs_its_own_elements_alone(joint, depth, band):
    is_outside = torch.ones(96, 1, 1, dtype=torch.bool)
    is_outside[band] = False
    y = changed((slice(None), slice(None), band), depth)
    assert errors(joint, y, is_outside) < 1.1 * errors(joint, Y, is_outside)
    out = joint(y, LAYOUT)
    assert out.llr[:, :, band].abs().max() < 1e-3 and (out.n0 / N0 - 1).abs().max() < 0.2


def test_the_clean_piece_beside_a_wide_jammer_is_no_notch(joint):
    is_clean = (torch.arange(96) >= 72).view(-1, 1, 1)
    y = changed((slice(None), slice(None), slice(72)), added=100)
    assert errors(joint, y, is_clean) < 1.7 * errors(joint, Y, is_clean)  # erased, it would be 15


# A burst on one of the two DMRS leaves half the pilots, and no sight of the channel's change.
@pytest.mark.parametrize(
    ("symbols", "band", "slack"),
    [
        ([5], slice(None), 1.1),
        ([8, 9], slice(12, 40), 1.1),
        (slice(None), [50], 1.1),
        ([2], slice(None), 1.4),
    ],
)
@pytest.mark.parametrize(("factor", "added"), [(1, 10), (1, 100), (0, 0)])
def test_a_burst_is_distrusted_and_spares_the_rest(joint, symbols, band, slack, factor, added):
    is_outside = torch.ones(14, 96, 1, 1, dtype=torch.bool)
    is_outside[symbols, band] = False
    y = changed((slice(None), symbols, band), factor, added)
    assert errors(joint, y, is_outside) < slack * errors(joint, Y, is_outside)
    towards_wrong = (joint(y, LAYOUT).llr * (1 - 2.0 * BITS))[:, symbols, band]
    assert torch.nn.functional.softplus(towards_wrong).mean() < 0.8


def test_the_decoder_inside_does_not_trust_elements_that_were_overwritten():
    pytest.importorskip("sionna")
    pusch, draw = ubp.Pusch(prbs=12, mcs=27, mcs_table=2), torch.Generator().manual_seed(0)
    bits = [torch.rand(8, pusch.block_bits[0], generator=draw) < 0.5]
    x = pusch.transmit(bits)
    x[:, 3, ::36] = 1.15 + 1.15j
    y = x * torch.tensor([1, 1j]) + 0.03 * gaussian(8, 14, 144, 2)
    alone = ubp.load_receiver({"preset": "layered_turbo", "fallback": None})
    assert alone.decode(y, pusch).crc.all()
    assert mse(alone(y, pusch.layout).h[..., 0], torch.tensor([1, 1j])) < 0.03**2 / 20
