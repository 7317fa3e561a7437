"""Nothing is made off the chosen device, and GPUs count, train and resume as a CPU does."""

import numpy as np
import pytest
import torch
from conftest import ROOT, finish
from support import DETECTORS, preset, sample
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import unfolded_bp as ubp
from unfolded_bp import beams
from unfolded_bp.channels import one_ring
from unfolded_bp.channels.estimation import Estimator
from unfolded_bp.simulation.bound import Bound
from unfolded_bp.training.loss import layered_loss

needs_gpu = pytest.mark.skipif(not torch.cuda.is_available(), reason="needs a GPU")
LINKS = [
    ubp.Link(ubp.OneRing(16, 8), ubp.Constellation(4), 2, estimator=Estimator("mmse")),
    ubp.Link(ubp.OneRing(16, 8), beams=beams.BeamRule(kind="eigen"), estimator=Estimator("ls")),
    ubp.Link(ubp.Rayleigh(16, 8), beams=beams.BeamRule(shared=False), estimator=Estimator("mmse")),
    ubp.Link(ubp.Kronecker(16, 8), estimator=Estimator("mmse")),
]


class Devices(TorchDispatchMode):
    """Collects the device of every tensor that an operator takes or makes."""

    def __init__(self):
        super().__init__()
        self.seen = set()

    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        result = function(*args, **(kwargs or {}))
        leaves = tree_leaves((args, kwargs, result))
        self.seen |= {each.device.type for each in leaves if isinstance(each, torch.Tensor)}
        return result


def generate_detect_and_learn(link, detector, device):
    batch = link.draw(2, (0.0, 5.0), device=device)
    Bound(link.constellation)(batch)
    detector(batch.y, batch.h, 0.5)
    loss = layered_loss(detector.trace(*batch.arguments(detector)), batch.bits, 2, 0.1)
    if loss.requires_grad:
        loss.backward()
    return loss


@pytest.mark.parametrize("name", DETECTORS)
def test_no_tensor_lands_on_the_default_device(name, monkeypatch):
    """With `meta` as the default, a tensor made without naming its device would show."""
    for module in (beams, one_ring):
        monkeypatch.setattr(module, "kernels_accept", lambda *_: False)  # as on a GPU
    for link in LINKS:
        detector = preset(name, link.constellation.bits_per_symbol, backend="torch")
        with torch.device("meta"), Devices() as devices:
            generate_detect_and_learn(link, detector, "cpu")
            assert devices.seen == {"cpu"}
            torch.zeros(1)
            assert devices.seen == {"cpu", "meta"}


@pytest.mark.parametrize("check", ["evaluation", "training", "sionna", "slots", "real_slots"])
def test_runs_count_train_and_resume_on_pretended_gpus_with_tf32(spawn, check):
    assert (
        finish(spawn(str(ROOT / "tests" / "helpers" / "on_gpus.py"), check)).split()[-1] == "passed"
    )


@pytest.mark.parametrize("name", DETECTORS)
def test_no_call_adds_into_one_place_in_an_order_that_a_gpu_would_choose(name):
    class Scatters(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            if function.overloadpacket.__name__.startswith(("scatter_add", "index_add")):
                assert args[2].sort(args[1]).values.diff(dim=args[1]).all()
            return function(*args, **(kwargs or {}))

    batch = sample(32, 20)
    with Scatters():
        assert preset(name, backend="torch")(batch.y, batch.h, batch.n0).isfinite().all()


@needs_gpu
@pytest.mark.parametrize("name", DETECTORS)
def test_cuda_agrees_with_the_cpu(name):
    for link in LINKS:
        detector = preset(name, link.constellation.bits_per_symbol).cuda()
        assert generate_detect_and_learn(link, detector, "cuda").is_cuda
    detector, batch = preset(name), sample(snr_db=-2.0)
    expected = detector(batch.y, batch.h, batch.n0, batch.plan)
    found = detector.cuda()(batch.y.cuda(), batch.h.cuda(), batch.n0.cuda(), batch.plan)
    torch.testing.assert_close(found.cpu(), expected, rtol=2e-2, atol=2e-2)


@needs_gpu
def test_the_commands_run_on_cuda(command):
    command("train", "device=cuda", out="run")
    (row,) = command("evaluate", "device=cuda", "weights=run").rows()
    assert row["detector"] == "layered@run" and 0 < float(row["ber"]) < 0.02


@needs_gpu
@pytest.mark.parametrize("name", ["layered_turbo", "layered_joint", "ls_irc", "ls_mmse"])
def test_slots_are_sent_received_and_combined_on_cuda(name):
    torch.manual_seed(0)
    first, receiver = ubp.Pusch(prbs=30, mcs=[0, 22], first_prb=5), ubp.load_receiver(name).cuda()
    bits, out, passes = [torch.rand(3, k) < 0.5 for k in first.block_bits], None, []
    for pusch in (first, first.retransmission(rv=2), first.retransmission(rv=3)):
        x = pusch.transmit([each.cuda() for each in bits])
        torch.testing.assert_close(x.cpu(), pusch.transmit(bits))
        y = x @ torch.fft.fft(torch.eye(4, device="cuda"))[:2]
        out = receiver.decode(y + 0.5 * torch.randn_like(y), pusch, earlier=out)
        passes.append(out.crc.all(0).tolist())
    assert passes[::2] == [[True, False], [True, True]]
    assert all(torch.equal(own.cpu(), sent) for own, sent in zip(out.bits, bits, strict=True))


@needs_gpu
def test_the_commands_run_slots_on_cuda(command):
    slots = "link=pusch", "device=cuda", "system.antennas=4", "system.users=2"
    command("train", *slots, "training.steps=2", "training.channels_per_step=1", out="run")
    (row,) = command("evaluate", *slots, "weights=run", "link.transmissions=4", "snr_db=2").rows()
    assert float(row["bler"]) < float(row["first_bler"])
    cell = ROOT / "tests" / "recording" / "cell"
    files = f"link.path={cell / 'uplink.sigmf-meta'}", f"link.pusch={cell / 'settings.yaml'}"
    out = command("evaluate", "link=recorded", *files, "device=cuda", quick=False, out="cell").out
    assert np.load(out / "layered_turbo.npz")["crc"].sum() == 5


@needs_gpu
def test_a_deterministic_training_repeats_to_the_last_bit_on_cuda(command):
    options = "device=cuda", "detector=layered_learned", "+trainer.deterministic=true"
    try:
        first, second = (command("train", *options, out=each).out for each in "ab")
    finally:
        torch.use_deterministic_algorithms(False)
    assert (first / "weights.json").read_text() == (second / "weights.json").read_text()
