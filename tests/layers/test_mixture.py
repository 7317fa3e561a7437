"""Users of unlike constellations, against sums over each one's points."""

import torch

from unfolded_bp.layers.mixture import Mixture
from unfolded_bp.modulation import Constellation


def test_the_posterior_and_the_fit_are_those_of_each_users_points():
    mixture = Mixture((6, 2, 4, 2))
    z, variance = torch.randn(3, 5, 4, dtype=torch.cdouble), 0.1 + torch.rand(3, 5, 4).double()
    found = *mixture.posterior(z, 1 / variance), *mixture.fit(z, variance)
    for m, bits in enumerate(mixture.bits):
        labels = (torch.arange(2**bits)[:, None] >> torch.arange(bits)) % 2 > 0
        points = Constellation(bits).modulate(labels).to(z)
        distances = (z[..., m, None] - points).abs().square()
        weights = (-distances / variance[..., m, None]).exp()
        shares = weights / weights.sum(-1, keepdim=True)
        mean = (shares * points).sum(-1)
        spread = (shares * (points - mean[..., None]).abs().square()).sum(-1)
        likelihood = (weights.mean(-1) / variance[..., m]).log()
        right = mean, spread, likelihood, (shares * distances).sum(-1)
        for own, each in zip(found, right, strict=True):
            torch.testing.assert_close(own[..., m], each, atol=1e-5, rtol=1e-5)
