"""Checks on pretended GPUs, with TF32 on. `test_devices.py` runs each by its name."""

import json
import sys
import warnings
from pathlib import Path

import pytest
import torch
from pretended_gpus import pretending

import unfolded_bp as ubp

SHORT_EP = {"preset": "ep", "stages": {"ep": {"layers": 3, "damping": 0.99}}}


def errors(link, detectors, snr_db, drops, **options):
    options = {"max_bits": drops * link.bits_per_drop, "batch": 20, "backend": "torch"} | options
    rows = ubp.evaluate(link, detectors, snr_db, convergence={"vectors": 0}, **options).rows
    return {row["detector"]: row.get("block_errors", row["bit_errors"]) for row in rows}


def the_pretence():
    one, two = (torch.full((4, 4), 1 + 2**-13, device=f"cuda:{k}") for k in range(2))
    assert (one @ one).unique().tolist() == [4.0] and str(two.sin().device) == "cuda:1"
    for mistake in (lambda: one + two, lambda: one * torch.ones(4), one.numpy):
        with pytest.raises((RuntimeError, TypeError), match="cuda:0"):
            mistake()
    with pytest.raises(RuntimeError, match="generator"):
        torch.rand(2, device="cuda", generator=torch.Generator())


def evaluation():
    from support import PRESETS, preset

    the_pretence()
    link = ubp.Link(ubp.OneRing(16, 8), "16qam", 2, estimator={"method": "mmse"})
    everyone = [*(preset(name, 4) for name in PRESETS), "bound"]
    on_gpu, on_cpu = (errors(link, everyone, 3, 20, device=each) for each in ("cuda:1", "cpu"))
    assert on_gpu == on_cpu and min(on_gpu.values()) > 0

    # TF32 in the link or in a detector would add many errors here.
    link = ubp.Link(ubp.Kronecker(16, 8, 0.9, 0.9), "256qam", 2)
    sensitive = ["mmse", "ep", "kbest", "spectral"]
    on_cpu = errors(link, sensitive, 34, 20)
    assert errors(link, sensitive, 34, 20, device="cuda") == on_cpu
    batch = link.draw(20, 34, device="cuda")
    for name in sensitive:
        llr = ubp.load_detector(name, 8).cuda()(batch.y, batch.h, batch.n0)
        assert ((llr > 0) != batch.bits).sum() == on_cpu[name]
    assert torch.backends.cuda.matmul.allow_tf32

    errors(link, "mmse", 25, 20, device="cuda", out="grown")
    grown = errors(link, ["mmse", "zf"], 25, 60, device="cuda:1", out="grown")
    assert grown == errors(link, ["mmse", "zf"], 25, 60, device="cuda")
    with pytest.raises(ubp.UsageError, match="device was cuda"):
        errors(link, "mmse", 25, 80, out="grown")
    memory()


def training():
    from lightning.pytorch.callbacks import LambdaCallback

    def fit(out, detector=SHORT_EP, **changes):
        options = {"steps": 6, "validations": 3, "validation_vectors": 300, "device": "cuda:1"}
        detector, link = ubp.load_detector(detector), ubp.Link(ubp.OneRing(8, 8, 60))
        ubp.fit(detector, link, (2, 8), learning_rate=0.3, out=out, **options | changes)
        assert {str(each.device) for each in detector.parameters()} == {options["device"]}
        return json.loads(Path(out, "weights.json").read_text())

    def interrupt(trainer, *_):
        if trainer.global_step == 3:
            raise KeyboardInterrupt

    unbroken = fit("unbroken")
    assert unbroken["training"]["best_step"] > 0
    with pytest.raises(KeyboardInterrupt):
        fit("resumed", trainer={"callbacks": [LambdaCallback(on_train_batch_end=interrupt)]})
    assert fit("resumed") == unbroken
    with pytest.raises(ubp.UsageError, match="device was cuda, now cpu"):
        fit("resumed", steps=8, device="cpu")
    for name in ("layered", "layered_plus", "layered_search"):
        assert fit(name, name, steps=1, channels_per_step=4, validation_vectors=8)["training"][
            "finished"
        ]


def sionna():
    from sionna.phy.mimo import LinearDetector

    from unfolded_bp.channels.tr38901 import Tr38901

    code = {"rate": 0.5, "length": 64, "iterations": 4, "outer_iterations": 2}
    link = ubp.Link(ubp.Kronecker(4, 4), code=code)
    on_gpu, on_cpu = (errors(link, "ep", 0, 10, device=each) for each in ("cuda:1", "cpu"))
    assert on_gpu == on_cpu != {"ep": 0}

    arguments = {"equalizer": "lmmse", "output": "bit", "demapping_method": "app"}
    arguments |= {"constellation_type": "qam", "num_bits_per_symbol": 2}
    rival, used = {"call": "sionna.phy.mimo:LinearDetector", "arguments": arguments}, set()
    call, link = LinearDetector.call, ubp.Link(ubp.Rayleigh(4, 4))
    LinearDetector.call = lambda self, y, *rest: used.add(str(y.device)) or call(self, y, *rest)
    for device in ("cpu", "cuda:1"):
        used.clear()
        theirs, ours = errors(link, [rival, "mmse"], 0, 40, device=device).values()
        assert used == {device} and theirs == ours > 0
    with pytest.warns(ubp.DetectorWarning, match="runs on cuda:0"):
        errors(link, [LinearDetector(**arguments)], 0, 1, device="cuda:1")

    first, second = (ubp.Link(Tr38901(4, 2)).draw(2, 0, device=f"cuda:{k}").h for k in range(2))
    torch.testing.assert_close(first.cpu(), second.cpu())
    unnumbered = ubp.Link(Tr38901(4, 2)).draw(2, 0, device="cuda").h
    torch.testing.assert_close(first.cpu(), unnumbered.cpu())


def slots():
    receivers = ["layered_joint", "layered_turbo", "ls_mmse", "lmmse_search", "true_search"]
    receivers.append("ls_irc")
    for slot in (
        {"pusch": {"prbs": 1, "decoder": "sionna"}},
        {"flat": {"code": {"rate": 0.5, "length": 64}}},
    ):
        link = ubp.SlotLink(ubp.OneRing(4, 2, 60), **slot)
        found = [link.draw(2, 3.0, device=each) for each in ("cuda:1", "cpu")]
        for name in receivers:
            on_gpu, on_cpu = (
                ubp.load_receiver(name, backend="torch").to(b.y.device)(b.y, b.layout, genie=b)
                for b in found
            )
            assert str(on_gpu.llr.device) == "cuda:1"
            torch.testing.assert_close(on_gpu.h.cpu(), on_cpu.h, rtol=1e-3, atol=1e-3)
    for source in (ubp.Tdl(4, 2), ubp.Cdl(4, 2), ubp.UMi(4, 2)):
        link = ubp.SlotLink(source, pusch={"prbs": 1})
        assert errors(link, "ls_mmse", -5, 2, batch=2, device="cuda:1") == {"ls_mmse": 4}
    options = {"steps": 1, "channels_per_step": 1, "validation_vectors": 1, "device": "cuda:1"}
    ubp.fit(receiver := ubp.load_receiver("layered_turbo"), link, 3, **options)
    assert receiver.training_summary["finished"] and not receiver.training_summary["skipped_steps"]


def real_slots():
    real = {"prbs": 2, "mcs": [5, 14], "interferers": 1, "interference_db": 20, "gives_n0": False}
    real |= {"top_timing_offset_us": 1, "top_frequency_offset_hz": 300, "offset_domain": "time"}
    link = ubp.SlotLink(ubp.Rayleigh(8, 2), pusch=real)
    found = [link.draw(2, 10.0, device=each) for each in ("cuda:1", "cpu")]
    for name in ("layered_turbo", "ls_irc", "ls_mmse", "true_search"):
        on_gpu, on_cpu = (
            ubp.load_receiver(name, backend="torch").to(b.y.device)(b.y, b.layout, genie=b)
            for b in found
        )
        for field in ("interference", "symbols", "sinr_db", "timing_offset_us"):
            own = getattr(on_gpu, field)
            assert str(own.device) == "cuda:1"
            torch.testing.assert_close(own.cpu(), getattr(on_cpu, field), rtol=0.01, atol=0.01)
    y = found[0].y.permute(0, 3, 1, 2)[:, None]
    bits = ubp.PuschReceiver(link.transmitter("cuda:1"))(y, 0.1)[1][:, 0]
    assert torch.equal(bits.bool().cpu(), found[1].message[:, 1])
    link = ubp.SlotLink(ubp.Rayleigh(2, 1), pusch={"prbs": 1, "mcs": 9, "transmissions": 2})
    on_gpu, on_cpu = (errors(link, "ls_mmse", -4, 6, device=each) for each in ("cuda:1", "cpu"))
    assert on_gpu == on_cpu


def memory():
    """The batch that `evaluate` chooses, by the largest tensors that are known to be made."""
    from unfolded_bp.simulation.monte_carlo import MonteCarlo

    def chosen(link, detector):
        def tell(simulation):
            raise LookupError(simulation.batch)

        MonteCarlo.warm_up = tell
        with pytest.raises(LookupError) as told:
            ubp.evaluate(link, [detector], 0, device="cuda")
        return told.value.args[0]

    link = ubp.Link(ubp.Rayleigh(32, 32), 4)
    assert chosen(link, "mmse") == link.batch_drops_on("cuda")
    assert 2e8 < chosen(link, "gepnet") * 64**2 * 64 * 4 < 2e9  # a hidden layer on every edge

    def hungry(y, h, n0):
        return torch.ones(len(y), 1024, 1024, device=y.device)[:, None, :32, :4]

    assert 1e9 < chosen(link, hungry) * 1024**2 * 4 < 4e9


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    with pretending():
        import no_pictures

        no_pictures.board.TrainingBoard._measure = lambda _: None

        globals()[sys.argv[1]]()
    print("passed")
