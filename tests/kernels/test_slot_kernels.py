"""The kernels of the channel layers against the PyTorch layers."""

import pytest
import torch
from slots import EP, comb_layout, mse, receiver_of, send

import unfolded_bp as ubp
from unfolded_bp.layers.channel import eigen, elements, modes
from unfolded_bp.layers.channel.profiles import refits
from unfolded_bp.layers.mixture import Mixture
from unfolded_bp.receivers.inputs import SlotCall
from unfolded_bp.receivers.scaling import scaled_slot
from unfolded_bp.tools.backend import using_backend

# Streams, subcarriers, antennas and dB: less than a vector, overlapping windows, and many modes.
SLOTS = [(1, 10, 1, 5), (2, 48, 4, 0), (3, 100, 17, 10), (4, 60, 3, 20)]
ROUNDS = [("Wiener", {"layers": 2}), ("Beams", {}), ("Detect", {"detector": EP})] * 2


def on_both(work):
    with torch.no_grad():
        with using_backend("torch"):
            expected = work()
        return work(), expected


@pytest.mark.parametrize("size", [1, 3, 13, 32])
def test_eigenvectors_are_right_for_covariances_of_any_rank_and_scale(size):
    draw = {"dtype": torch.cfloat, "generator": torch.Generator().manual_seed(0)}
    ranks, scales = torch.arange(37) % (size + 1), 10.0 ** torch.arange(-18, 19)
    roots = torch.randn(37, size, size, **draw) * (torch.arange(size) < ranks[:, None, None])
    matrices = roots @ roots.mH * scales[:, None, None]
    matrices[1] = torch.eye(size)
    values, vectors = eigen.fused_eigh(matrices)
    expected = torch.linalg.eigvalsh(matrices.cdouble())
    slack = 3e-6 * expected.sum(-1, keepdim=True)
    assert ((values - expected).abs() <= slack).all()
    assert (((vectors * values[:, None]) @ vectors.mH - matrices).abs() <= slack[..., None]).all()
    assert (vectors.mH @ vectors - torch.eye(size)).abs().max() < 1e-5
    assert torch.equal(eigen.fused_eigh(matrices[5:6])[1], vectors[5:6])


@pytest.mark.parametrize(("antennas", "streams"), [(1, 1), (4, 2), (9, 5)])
def test_passes_over_the_elements_equal_the_definition(antennas, streams):
    draw = {"generator": torch.Generator().manual_seed(0)}
    h = torch.randn(3, 5, 7, antennas, streams, dtype=torch.cfloat, **draw)
    y, x = h[..., 0].roll(1, 1), h[..., 0, :].roll(1, 2)
    error, weight = torch.rand(x.shape, **draw) / streams, torch.rand(3, 5, 7, **draw)
    places = torch.randperm(35, **draw)[:19]
    for work in (
        lambda: elements.residual_of(y, h, x, places),
        lambda: elements.misfit_of(y, h, x),
        lambda: elements.gains_in(y, h, x),
        lambda: elements.without_own_share(y, h, x, error, weight, places),
    ):
        found, expected = on_both(work)
        torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(("streams", "subcarriers", "antennas", "snr_db"), SLOTS)
@pytest.mark.parametrize("least_snr", [1e-6, modes.LEAST_SNR])
def test_each_layer_gives_the_definitions_channel(
    streams, subcarriers, antennas, snr_db, least_snr, monkeypatch
):
    """With all modes they agree but for rounding. Those left out are nothing beside the error."""
    monkeypatch.setattr(modes, "LEAST_SNR", least_snr)
    layout = comb_layout(streams, subcarriers)
    y, h, n0, _ = send(layout, snr_db, antennas, delays_us=(0, 0.9, 3), shifts_hz=(20, -60, 250))
    receiver = receiver_of(("Survey", {}), *ROUNDS)
    found, expected = on_both(lambda: [(r.h, r.belief) for r in receiver.trace(y, layout, n0)[1:]])
    assert found[0][1].memory.posterior.summed is not None
    for (ours, belief), (theirs, definition) in zip(found, expected, strict=True):
        assert mse(ours, theirs) < (1e-3 if least_snr < 1e-3 else 0.05) * mse(theirs, h)
        assert (belief.error.mean() / definition.error.mean() - 1).abs() < (
            0.01 if least_snr < 1e-3 else 0.1
        )
        assert torch.allclose(belief.n0, definition.n0, rtol=0.02)


@pytest.mark.parametrize("bits", [(2,), (4, 4, 4), (8, 2, 6, 4, 2)])
def test_soft_symbols_equal_the_definition(bits):
    llr = torch.randn(3, 23, len(bits), max(bits), generator=torch.Generator().manual_seed(0))
    llr = llr * torch.tensor([0.1, 4, 50]).view(-1, 1, 1, 1)
    found, expected = on_both(lambda: Mixture(bits).moments(llr))
    torch.testing.assert_close(found, expected, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(("width", "is_circular"), [(0, False), (5, False), (12, True)])
@pytest.mark.parametrize("count", [1, 3, 41])
def test_a_refit_with_its_network_equals_the_definition(width, is_circular, count):
    draw = {"generator": torch.Generator().manual_seed(0)}
    (rule,) = refits(1, 0.8, 0.3, width, is_circular)
    for each in rule.parameters():
        each.data = 0.3 * torch.randn(each.shape, **draw)
    powers, found, seen = (3 * torch.randn(3, 7, 3, count, **draw)).exp()
    ours, expected = on_both(lambda: rule(powers, found - 0.1, seen - 0.1))
    torch.testing.assert_close(ours, expected, rtol=2e-4, atol=0)


@pytest.mark.parametrize(("subcarriers", "antennas"), [(10, 2), (100, 5)])
def test_the_colour_of_a_narrow_interferer_equals_the_definition(subcarriers, antennas):
    layout = comb_layout(1, subcarriers)
    y, _, n0, _ = send(layout, 10, antennas)
    other = send(layout, 40, antennas, shifts_hz=(300, -200), seed=1)[0].roll(3, 1)
    y[1:, :, :30] += other[1:, :, :30]
    receiver = receiver_of(
        ("Survey", {}), ("Wiener", {}), ("Detect", {"detector": EP}), ("Noise", {})
    )
    with torch.no_grad():
        before = receiver.trace(y, layout, n0)[2]
    slot = scaled_slot(SlotCall.of(y, layout, n0), y.dtype)
    found, expected = on_both(lambda: receiver.layers[3](before.belief, slot).colour)
    assert found.powers.max() > 3 and torch.equal(found.drift.numbers, expected.drift.numbers)
    torch.testing.assert_close(found.matrices(1), expected.matrices(1), rtol=1e-2, atol=1e-2)


@torch.no_grad()
def test_the_torch_backend_keeps_every_layer_from_the_kernels():
    layout, receiver = comb_layout(), ubp.load_receiver("layered_joint", backend="torch")
    y = send(layout, 5)[0]
    with using_backend("torch"):
        expected = receiver(y, layout).llr
    assert torch.equal(receiver(y, layout).llr, expected)
    receiver.backend = "auto"
    assert not torch.equal(receiver(y, layout).llr, expected)
