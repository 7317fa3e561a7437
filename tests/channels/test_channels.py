"""The flat channel models, and estimates of them."""

import math

import numpy as np
import pytest
import torch
from scipy.integrate import quad_vec
from scipy.linalg import toeplitz

import unfolded_bp as ubp
from unfolded_bp.channels.estimation import Estimator
from unfolded_bp.channels.tr38901 import Tr38901


def integrated_covariance(antennas, centre, spread):
    """Eq. (3), by adaptive quadrature."""
    lags = np.arange(antennas)
    limits = centre - spread / 2, centre + spread / 2
    column = quad_vec(lambda psi: np.exp(1j * np.pi * lags * np.cos(psi)), *limits, epsabs=1e-9)[0]
    return toeplitz(column / spread)


@pytest.mark.parametrize(
    ("antennas", "spread"), [(64, 15), (64, 30), (64, 1), (8, 120), (4, 360), (256, 15), (640, 15)]
)
def test_covariance_is_the_integral(antennas, spread):
    centres = torch.deg2rad(torch.tensor([[30.0, 71.0, 90.0]], dtype=torch.float64))
    found = ubp.OneRing(antennas, 3, spread).at(centres, torch.Generator()).covariance()[0]
    expected = [
        integrated_covariance(antennas, c, math.radians(spread)) for c in centres[0].numpy()
    ]
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_channels_have_that_covariance():
    h = ubp.OneRing(16, 1).at(torch.full((40000, 1), 1.0), torch.Generator()).h[..., 0]
    expected = integrated_covariance(16, 1.0, math.radians(15))
    np.testing.assert_allclose(h.T @ h.conj() / len(h), expected, atol=0.025)
    assert (h.T @ h / len(h)).abs().max() < 0.03


def test_users_fill_their_segments_evenly(monkeypatch):
    monkeypatch.setattr(ubp.OneRing, "at", lambda self, centres, *_: centres.rad2deg())
    degrees = ubp.OneRing(64, 10, segments=4).draw(range(4000), torch.Generator())
    edges = 30 + 30 * torch.tensor([0.0, 0, 0, 1, 1, 2, 2, 2, 3, 3])
    torch.testing.assert_close(degrees.amin(0), edges, rtol=0, atol=0.1)
    torch.testing.assert_close(degrees.amax(0), edges + 30, rtol=0, atol=0.1)
    torch.testing.assert_close(degrees.mean(0), edges + 15, rtol=0, atol=0.6)


@pytest.mark.parametrize("source", [ubp.OneRing(32, 6), ubp.Rayleigh(32, 6)], ids=["ring", "iid"])
def test_the_detector_is_told_the_estimates_true_error(source):
    errors = {}
    for method in ("ls", "mmse"):
        batch = ubp.Link(source, estimator=Estimator(method, pilots=8)).draw(300, -6.0)
        errors[method] = (batch.h[:, 0] - batch.drops.h).abs().square().sum(-1).mean().item()
        assert (batch.n0[:, 0] - batch.true_n0).mean() == pytest.approx(errors[method], rel=0.03)
    variance = 10**0.6 / 8
    assert errors["ls"] == pytest.approx(6 * variance, rel=0.03)
    white = 6 * variance / (1 + variance)
    if isinstance(source, ubp.Rayleigh):
        assert errors["mmse"] == pytest.approx(white, rel=0.03)
    else:
        assert errors["mmse"] < white / 2


@pytest.mark.parametrize("scenario", ["umi", "uma"])
def test_3gpp_channels_repeat_have_unit_gain_and_are_directional(scenario):
    state = torch.random.get_rng_state()
    first, second = (ubp.Link(Tr38901(16, 4, scenario)).draw(5, 0.0).h for _ in range(2))
    assert torch.equal(first, second)
    assert torch.equal(state, torch.random.get_rng_state())
    torch.testing.assert_close(first.abs().square().mean(-2), torch.ones(5, 1, 4))
    powers = torch.fft.fft(first, dim=-2, norm="ortho").abs().square()
    assert powers.topk(4, -2).values.sum(-2).mean() > 0.7 * 16  # i.i.d. entries give 0.57


def test_kronecker_channels_have_exponential_correlations():
    h = ubp.Kronecker(5, 4, receive=0.8, transmit=0.4).channels(
        40000, torch.Generator().manual_seed(0)
    )
    for found, rho in (((h @ h.mH).mean(0) / 4, 0.8), ((h.mH @ h).mean(0) / 5, 0.4)):
        distance = (torch.arange(len(found))[:, None] - torch.arange(len(found))).abs()
        torch.testing.assert_close(found, (rho**distance).cfloat(), rtol=0, atol=0.02)


def test_whole_degrees_are_distinct(monkeypatch):
    monkeypatch.setattr(ubp.OneRing, "at", lambda self, centres, *_: centres.rad2deg())
    angles = ubp.OneRing(64, 32, whole_degrees=True).draw(range(200), torch.Generator())
    torch.testing.assert_close(angles, angles.round(), rtol=0, atol=1e-3)
    assert (angles.diff().round() >= 1).all()
    assert (angles.min().round(), angles.max().round()) == (30, 149)
