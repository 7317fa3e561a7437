"""LMMSE and EP against Sionna's, and the adapter in Sionna's links."""

import pytest
import torch
from conftest import finish
from sionna.phy import channel, mapping, mimo, ofdm
from support import double, sample

import unfolded_bp as ubp
from unfolded_bp.channels.source import complex_normal


def sionna_call(batch):
    eye = torch.eye(batch.y.shape[-1], dtype=torch.cfloat)
    return batch.y[:, 0], batch.h[:, 0], batch.n0[..., None] * eye


@pytest.mark.parametrize("backend", ["torch", "fused"])
@pytest.mark.parametrize("bits", [2, 4, 6])
def test_lmmse_llrs_are_sionnas(bits, backend):
    arguments = sionna_call(sample(32, 20, bits, snr_db=0.0, vectors=1))
    found = ubp.SionnaDetector(ubp.load_detector("mmse", bits, backend=backend))(*arguments)
    expected = mimo.LinearDetector("lmmse", "bit", "app", "qam", bits)(*arguments)
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-3)


def test_ep_llrs_once_sionna_starts_from_the_true_variance():
    batch = sample(32, 20, snr_db=-2.0, drops=10, vectors=1)
    y, h, n0 = double(batch.y[:, 0], batch.h[:, 0], batch.n0[:, 0])
    theirs = mimo.EPDetector("bit", 2, l=16, beta=0.8, precision="double")
    theirs._es, theirs._prec = torch.tensor(0.5, dtype=torch.float64), 1e-6
    expected = theirs(y, h, n0[:, None, None] * torch.eye(32, dtype=torch.cdouble))
    found = ubp.load_detector({"preset": "ep", "calibration": None})(y, h, n0)
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(("bits", "snr_db"), [(2, -7.0), (4, 1.0)])
def test_ep_errs_as_often_as_sionnas_as_shipped(bits, snr_db):
    batch = sample(32, 20, bits, snr_db, drops=500, vectors=1)
    detectors = (
        ubp.SionnaDetector(ubp.load_detector("ep", bits), hard_out=True),
        mimo.EPDetector("bit", bits, hard_out=True, l=16, beta=0.8),
    )
    ours, theirs = (int((d(*sionna_call(batch)) != batch.bits[:, 0]).sum()) for d in detectors)
    assert theirs > 200
    assert ours == pytest.approx(theirs, rel=0.1)


def test_the_adapter_whitens_coloured_noise():
    y, h, _ = sionna_call(sample(16, 10, vectors=1))
    root = complex_normal(torch.Generator(), 6, 16, 16)
    s = root @ root.mH / 16 + 0.05 * torch.eye(16)
    adapter = ubp.SionnaDetector(ubp.load_detector("mmse"))
    expected = mimo.LinearDetector("lmmse", "bit", "app", "qam", 2)(y, h, s)
    torch.testing.assert_close(adapter(y, h, s), expected, rtol=1e-3, atol=1e-3)
    with pytest.raises(ubp.UsageError, match="negative eigenvalue"):
        adapter(y, h, s - 9 * torch.eye(16))


def test_the_adapter_works_in_sionnas_ofdm_wrapper():
    grid = ofdm.ResourceGrid(3, 8, 30e3, num_tx=4)
    streams = mimo.StreamManagement(torch.ones(1, 4).int().numpy(), 1)
    bits = torch.randint(2, (2, 4, 1, 4 * 24), generator=torch.Generator()).float()
    x = ofdm.ResourceGridMapper(grid)(mapping.Mapper("qam", 4)(bits))
    h, no = complex_normal(torch.Generator(), 2, 1, 32, 4, 1, 3, 8), torch.tensor(0.02)
    arguments = channel.ApplyOFDMChannel()(x, h, no), h, torch.tensor(0.0), no

    def llr(name):
        adapter = ubp.SionnaDetector(ubp.load_detector(name, 4))
        return ofdm.OFDMDetector(adapter, "bit", grid, streams)(*arguments)

    theirs = ofdm.LinearDetector("lmmse", "bit", "maxlog", grid, streams, "qam", 4)(*arguments)
    torch.testing.assert_close(llr("mmse"), theirs, rtol=1e-3, atol=1e-2)
    assert torch.equal(llr("layered_plus") > 0, bits.bool())


def ofdm_case():
    grid = ofdm.ResourceGrid(2, 4, 30e3, num_tx=2)
    streams = mimo.StreamManagement(torch.ones(1, 2).int().numpy(), 1)
    generator = torch.Generator().manual_seed(0)
    y, h = complex_normal(generator, 3, 1, 4, 2, 4), complex_normal(generator, 3, 1, 4, 2, 1, 2, 4)
    return grid, streams, y, h, (torch.tensor(0.0), torch.tensor(0.5))


def test_the_adapter_gives_symbol_logits_where_its_wrapper_wants_them():
    grid, streams, y, h, noise = ofdm_case()
    adapter = ubp.SionnaDetector(ubp.load_detector("mmse"))
    found = ofdm.OFDMDetector(adapter, "symbol", grid, streams)(y, h, *noise)
    expected = ofdm.LinearDetector("lmmse", "symbol", "app", grid, streams, "qam", 2)(y, h, *noise)
    torch.testing.assert_close(found, expected.log_softmax(-1), rtol=1e-3, atol=1e-3)
    adapter.output = "bit"
    with pytest.raises(ubp.UsageError, match="its caller 'symbol'"):
        ofdm.OFDMDetector(adapter, "symbol", grid, streams)(y, h, *noise)


def test_the_adapter_takes_a_prior_as_sionnas_exhaustive_detector_does():
    grid, streams, y, h, noise = ofdm_case()
    prior = torch.randn(3, 2, 1, 16, generator=torch.Generator().manual_seed(1))
    whole_list = {"preset": "kbest", "stages": {"search": {"decision": "soft"}}}
    adapter = ubp.SionnaDetector(ubp.load_detector(whole_list))
    found = ofdm.OFDMDetectorWithPrior(adapter, "bit", grid, streams, "qam", 2)(y, h, prior, *noise)
    exhaustive = ofdm.MaximumLikelihoodDetectorWithPrior("bit", "app", grid, streams, "qam", 2)
    torch.testing.assert_close(found + prior, exhaustive(y, h, prior, *noise), rtol=1e-3, atol=2e-3)


@pytest.mark.parametrize("noise", ["one interferer", "unequal diagonal"])
def test_the_adapters_gradient_in_the_covariance_is_that_of_finite_differences(noise, monkeypatch):
    y, h, _ = (each[:1].cdouble() for each in sionna_call(sample(4, 2, vectors=1)))
    adapter, eye = ubp.SionnaDetector(ubp.load_detector("mmse")), torch.eye(4, dtype=torch.cdouble)
    if noise == "unequal diagonal":
        monkeypatch.setattr(torch.linalg, "eigh", None)
        given, covariance = torch.arange(1.0, 5.0).double(), lambda variances: variances * eye
    else:
        given, covariance = y[0].clone(), lambda v: eye + v[:, None] * v.conj()
    assert torch.autograd.gradcheck(lambda x: adapter(y, h, covariance(x)), given.requires_grad_())


def test_sionnas_detectors_are_contenders_and_outer_iterations_help():
    lmmse, link = mimo.LinearDetector("lmmse", "bit", "app", "qam", 2), ubp.Link(ubp.Rayleigh(8, 6))
    theirs, ours = ubp.evaluate(link, [lmmse, "mmse"], 0, max_bits=2e4).rows
    assert theirs["detector"] == "LinearDetector"
    assert theirs["bit_errors"] == ours["bit_errors"] > 100

    def block_errors(passes):
        code = {"rate": 0.5, "length": 128, "iterations": 8, "outer_iterations": passes}
        rivals = ["layered_search", "ep", mimo.MMSEPICDetector("bit", "app", 1, "qam", 2)]
        coded = ubp.Link(ubp.Rayleigh(4, 6), code=code)
        rows = ubp.evaluate(coded, rivals, -1, max_bits=2e4, batch=27).rows
        return [row["block_errors"] for row in rows]

    assert all(
        three < 0.7 * one for one, three in zip(block_errors(1), block_errors(3), strict=True)
    )


def test_compiling_changes_no_decision_for_symbols_or_without_noise(spawn):
    """In a process of its own, as in `test_conventions.py`."""
    script = """
import numpy as np, pytest, torch, unfolded_bp as ubp
from sionna.phy import mimo, ofdm
grid, streams = ofdm.ResourceGrid(2, 4, 30e3, num_tx=2), mimo.StreamManagement(np.ones((1, 2)), 1)
y, h = (torch.randn(3, 1, 4, *more, 2, 4, dtype=torch.cfloat) for more in ((), (2, 1)))
call = y, h, torch.tensor(0.0), torch.tensor(0.1)
for output in (None, "symbol"):
    adapter = ubp.SionnaDetector(ubp.load_detector("zf", 4), True, output)
    block = ofdm.OFDMDetector(adapter, "symbol", grid, streams)
    assert torch.equal(torch.compile(block, backend="eager")(*call), block(*call))

batch = ubp.Link(ubp.Kronecker(4, 4, 0.99, 0.99), "16qam").draw(20, 200)
adapter = ubp.SionnaDetector(ubp.load_detector("mmse", 4), hard_out=True)
s = torch.zeros(20, 1, 4, 4, dtype=torch.cfloat)
s[0] = 1e-20 * (torch.eye(4) + 1)
for each in (adapter, torch.compile(adapter, fullgraph=True, backend="eager")):
    assert torch.equal(each(batch.y, batch.h, s) > 0, batch.bits)
print("passed")
"""
    assert finish(spawn("-c", script)).split()[-1] == "passed"
