"""The fallback to linear MMSE."""

import pytest
import torch

import unfolded_bp as ubp

BACKENDS = pytest.mark.parametrize("backend", ["torch", "fused"])


@pytest.mark.parametrize("name", ["layered_plus", "spectral"])
@BACKENDS
@torch.no_grad()
def test_the_fallback_takes_the_decision_that_fits_better(name, backend):
    batch, qam = ubp.Link(ubp.Kronecker(16, 12), "16qam").draw(200, 10), ubp.Constellation(4)

    def misfit(source):
        llr = ubp.load_detector(source, 4, backend=backend)(batch.y, batch.h, batch.n0)
        return (batch.y - qam.modulate(llr > 0) @ batch.drops.h.mT).abs().square().sum(-1)

    own, mmse = misfit({"preset": name, "fallback": None}), misfit("mmse")
    assert (own < mmse).any() and (mmse < own).any()
    # The likeliest bits are not always those of the likeliest level.
    assert torch.isclose(misfit(name), torch.minimum(own, mmse)).float().mean() > 0.8
