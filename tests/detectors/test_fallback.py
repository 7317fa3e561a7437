"""The fallback to linear MMSE."""

import pytest
import torch

import unfolded_bp as ubp

BACKENDS = pytest.mark.parametrize("backend", ["torch", "fused"])


@pytest.mark.parametrize("name", ["layered_plus", "spectral"])
@BACKENDS
@torch.no_grad()
def test_each_vector_gets_the_llrs_of_the_decision_that_fits_better(name, backend):
    batch = ubp.Link(ubp.Kronecker(16, 12), 4).draw(200, 10)
    given, levels = (batch.y, batch.h, batch.n0), ubp.Constellation(4).levels(batch.n0)

    def uncalibrated(source):
        detector = ubp.load_detector(source, 4, backend=backend)
        detector.calibration = None
        return detector

    def misfit(detector):
        """Of the likeliest levels, which above QPSK the likeliest bits do not always give."""
        soft = detector.trace(*given)[-1]._soft
        x = levels[((soft.q / soft.p)[..., None] - levels).abs().argmin(-1)]
        return (batch.y - ubp.from_planes(x) @ batch.drops.h.mT).abs().square().sum(-1)

    own, mmse = uncalibrated({"preset": name, "fallback": None}), uncalibrated("mmse")
    found = uncalibrated(name)(*given)

    def agree(llr, other):
        return torch.isclose(llr, other, rtol=3e-3, atol=3e-3).flatten(2).all(2)

    is_own, is_mmses = agree(found, own(*given)), agree(found, mmse(*given))
    assert (is_own | is_mmses).all()
    # The levels come from PyTorch, so they say nothing where a kernel ended on another answer.
    is_known = agree(own(*given), own.trace(*given)[-1].llr)
    keeps, replaces = (is_known & (misfit(a) < misfit(b)) for a, b in ((own, mmse), (mmse, own)))
    assert keeps.any() and is_own[keeps].all()
    assert replaces.any() and is_mmses[replaces].all()
