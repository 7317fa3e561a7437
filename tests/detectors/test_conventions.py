"""Every message-passing family as a PyTorch module, and what a call would cost on a GPU."""

from collections import Counter

import pytest
import torch
from conftest import ROOT, finish
from support import FAMILIES, double, family_case, sample
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode
from torch.utils._python_dispatch import TorchDispatchMode

import unfolded_bp as ubp
from unfolded_bp.tools.backend import using_backend
from unfolded_bp.training.module import Learner


@pytest.fixture(params=FAMILIES)
def case(request):
    return family_case(request.param)


def close(found, expected):
    torch.testing.assert_close(found, expected, rtol=3e-3, atol=3e-3)


def test_compiled_and_exported_detectors_give_the_same_llrs(spawn):
    """In a process of its own, since the checks of shapes in this one cannot be traced."""
    assert finish(spawn(str(ROOT / "tests" / "helpers" / "traced.py"))).split()[
        -len(FAMILIES) :
    ] == [*FAMILIES]


def test_vmap_and_func_grad_agree_with_plain_calls(case):
    detector, arguments = case
    expected = detector(*arguments)
    with torch.no_grad():
        close(torch.vmap(detector)(*arguments), expected)
    if parameters := dict(detector.named_parameters()):
        found = torch.func.grad(lambda p: torch.func.functional_call(detector, p, arguments).sum())(
            parameters
        )
        for name, gradient in zip(
            found, torch.autograd.grad(expected.sum(), list(parameters.values())), strict=True
        ):
            close(found[name], gradient)


@torch.no_grad()
def test_forward_mode_keeps_its_tangent(case):
    detector, (y, h, n0) = case
    step = 1e-6
    with forward_ad.dual_level():
        dual = forward_ad.make_dual(y, y.flip(0)), forward_ad.make_dual(h, h.flip(0)), n0
        tangent = forward_ad.unpack_dual(detector(*dual)).tangent
    y, h, n0 = double(y, h, n0)
    ahead, behind = (
        detector.double()(y + s * y.flip(0), h + s * h.flip(0), n0) for s in (step, -step)
    )
    torch.testing.assert_close(
        tangent.double(), (ahead - behind) / (2 * step), rtol=2e-2, atol=2e-2
    )


def test_autocast_and_a_default_of_float64_change_nothing(case):
    detector, arguments = case
    expected = detector(*arguments)
    with torch.autocast("cpu", torch.bfloat16):
        assert torch.equal(detector(*arguments), expected)
        assert torch.equal(detector.trace(*arguments)[-1].llr, expected)
    torch.set_default_dtype(torch.float64)
    try:
        again = ubp.load_detector(detector.description, detector.constellation.bits_per_symbol)
        again.load_state_dict(detector.state_dict())
        batch = sample(8, 4, detector.constellation.bits_per_symbol, drops=3, vectors=2)
        assert torch.equal(batch.y, arguments[0])
        with torch.no_grad():
            close(again(*arguments), expected)
    finally:
        torch.set_default_dtype(torch.float32)


@pytest.mark.parametrize("channel", ["idle user", "orthogonal columns"])
def test_gradients_are_finite_on_degenerate_channels(case, channel):
    detector, (y, h, n0) = case
    h = (
        h * (torch.arange(4) > 1)
        if channel == "idle user"
        else torch.eye(8, 4).cfloat().expand_as(h)
    )
    inputs = [each.clone().requires_grad_() for each in (y, h, n0)]
    llr = detector(*inputs)
    close(llr, detector(y, h, n0))
    assert all(each.isfinite().all() for each in torch.autograd.grad(llr.square().sum(), inputs))


class Costs:
    """Counts what would wait for a GPU, copy to it, or launch work for a single number."""

    def __init__(self):
        counts = self.counts = Counter()
        waits = ("_local_scalar_dense", "nonzero", "_linalg_check_errors", "equal", "masked_select")

        class Operators(TorchDispatchMode):
            def __torch_dispatch__(self, function, types, args=(), kwargs=None):
                result, name = function(*args, **(kwargs or {})), function.overloadpacket.__name__
                counts["waits"] += name in waits
                counts["uploads"] += name == "lift_fresh"
                counts["single"] += isinstance(result, torch.Tensor) and result.numel() == 1
                return result

        class Methods(TorchFunctionMode):  # these never reach the dispatcher
            def __torch_function__(self, function, types, args=(), kwargs=None):
                counts["waits"] += function.__name__ in ("tolist", "numpy")
                return function(*args, **(kwargs or {}))

        self.modes = Methods(), Operators()

    def __enter__(self):
        for mode in self.modes:
            mode.__enter__()
        return self.counts

    def __exit__(self, *error):
        for mode in reversed(self.modes):
            mode.__exit__(*error)


def test_the_counter_sees_waits_and_uploads():
    with Costs() as counts:
        float(torch.tensor([1.0, 2.0]).sum())
        torch.ones(2).tolist()
    assert counts == {"waits": 2, "uploads": 1, "single": 1}


@pytest.mark.parametrize("bits", [2, 4])
@pytest.mark.parametrize(
    "name",
    [
        "layered",
        "layered_learned",
        "layered_plus",
        "mmse",
        "ep",
        "ep_learned",
        "amp",
        "zf",
        "spectral",
        "oampnet2",
    ],
)
@torch.no_grad()
def test_a_later_call_waits_once_and_uploads_nothing(name, bits):
    detector, batch = ubp.load_detector(name, bits, backend="torch"), sample(bits=bits)
    for arguments in (batch.arguments(detector), (batch.y, batch.h, 0.5)):
        detector(*arguments)
        with Costs() as counts:
            detector(*arguments)
        assert (counts["waits"], counts["uploads"]) == (1, 0)
        if name == "layered_plus":
            assert counts["single"] < 30


@pytest.mark.parametrize("name", ["layered", "layered_plus"])
def test_a_training_step_waits_twice_and_uploads_nothing(name, monkeypatch):
    costs, before, after = Costs(), Learner.on_train_batch_start, Learner.on_train_batch_end
    monkeypatch.setattr(
        Learner,
        "on_train_batch_start",
        lambda s, *a: (s.global_step == 2 and costs.__enter__(), before(s, *a))[1],
    )
    monkeypatch.setattr(
        Learner,
        "on_train_batch_end",
        lambda s, *a: (s.global_step == 3 and costs.__exit__(None, None, None), after(s, *a))[1],
    )
    options = {"steps": 4, "validations": 1, "validation_vectors": 8, "channels_per_step": 4}
    with using_backend("torch"):  # as on a GPU
        ubp.fit(ubp.load_detector(name, 4), ubp.Link(ubp.OneRing(16, 8), 4), **options)
    assert (costs.counts["waits"], costs.counts["uploads"]) == (2, 0)
