"""Which calls leave single precision, and what they give. `test_properties.py` has the rest."""

import pytest
import torch
from conftest import ROOT
from support import double, stack

import unfolded_bp as ubp
from unfolded_bp.experiments.imports import import_file

CORRELATED = ubp.Link(ubp.Kronecker(32, 16, 0.99, 0.99), "256qam")


@pytest.mark.parametrize("name", ["ep", "mmse"])
def test_pytorch_is_right_on_a_square_system_just_inside_single_precision(name):
    batch = ubp.Link(ubp.OneRing(48, 48), "16qam").draw(20, 27, seed=1)
    detector = ubp.load_detector(name, 4, backend="torch")
    found, expected = (detector(y, batch.h, batch.n0) for y in (batch.y, batch.y.cdouble()))
    assert ((found > 0) != (expected > 0)).sum() <= 2


@pytest.mark.parametrize("name", ["ep", "mmse", "zf"])
def test_double_holds_for_a_detector_without_parameters(name, tmp_path, no_pictures):
    detector, batch = ubp.load_detector(name, 8).double(), CORRELATED.draw(4, 10)
    assert detector(*batch.arguments(detector)).dtype == torch.float64
    exact = detector(*double(batch.y, batch.h, batch.n0)).float()
    assert torch.equal(detector(batch.y, batch.h, batch.n0), exact)
    assert not torch.equal(ubp.load_detector(name, 8)(batch.y, batch.h, batch.n0), exact)
    ubp.evaluate(CORRELATED, detector, 10, max_bits=100, batch=2, out=tmp_path)
    with pytest.raises(ubp.UsageError, match="precision was double, now single"):
        ubp.evaluate(CORRELATED, name, 10, max_bits=100, batch=2, out=tmp_path)


@pytest.mark.parametrize("name", ["mmse", "ep", "layered_search"])
@torch.no_grad()
def test_the_kernels_hand_over_only_the_channels_that_need_it(name, monkeypatch):
    easy = ubp.Link(ubp.Rayleigh(32, 16), 8).draw(6, 90)
    hard = ubp.Link(ubp.Kronecker(32, 16, 0.999, 0.999), 8).draw(3, 90)
    y, h, bits = (torch.cat((getattr(easy, k), getattr(hard, k))) for k in ("y", "h", "bits"))
    handed, by_layers = [], ubp.Detector._by_layers
    monkeypatch.setattr(
        ubp.Detector, "_by_layers", lambda s, call: handed.append(len(call.h)) or by_layers(s, call)
    )
    assert torch.equal(ubp.load_detector(name, 8)(y, h, 1e-9) > 0, bits)
    assert handed == [3]


def test_a_trace_beyond_single_precision_gives_single_precision_and_gradients():
    detector, batch = stack(("Ep", 3, {}), bits=8, learn=["damping"]), CORRELATED.draw(3, 50)
    last = detector.trace(batch.y, batch.h, batch.n0)[-1]
    assert last.llr.dtype == last.belief.q.dtype == last.mean.real.dtype == torch.float32
    gradients = torch.autograd.grad(last.llr.sum(), list(detector.parameters()))
    assert all(each.isfinite() and each != 0 for each in gradients)


def test_layers_of_ones_own_keep_their_precision_and_are_warned():
    import_file(ROOT / "examples" / "recurrent.py")
    detector = ubp.load_detector(ROOT / "examples" / "detector" / "recurrent.yaml")
    batch = ubp.Link(ubp.Rayleigh(8, 4)).draw(3, 70)
    with pytest.warns(ubp.DetectorWarning, match=r"call \.double\(\)"):
        assert detector(batch.y, batch.h, batch.n0).isfinite().all()
