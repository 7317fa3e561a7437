"""Signals, schedulers, shared folders, devices and precisions."""

import os
import shutil
import signal
import time

import pytest
import torch
from conftest import NO_PICTURES
from lightning.pytorch.strategies import SingleDeviceStrategy
from test_train import SMALL, stored

import unfolded_bp as ubp
from unfolded_bp.training.module import Learner

LONG = *SMALL, "training.steps=90", "training.validations=3"


def wait_for(process, exists):
    while not exists():
        assert process.poll() is None, process.stdout.read()
        time.sleep(0.01)


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGINT])
def test_a_stopped_training_says_so_and_holds_its_folder_until_then(command, spawn, tmp_path, how):
    options = *SMALL, "training.steps=20000", "training.validations=2000"
    process = spawn("train.py", *options, NO_PICTURES, "out=out")
    wait_for(process, (tmp_path / "out" / "checkpoint.ckpt").exists)
    assert "another command is running" in command("train", *options, fails=True).error
    process.send_signal(how)
    assert "stopped before the end" in process.communicate()[0]
    assert process.returncode == 128 + how
    with pytest.warns(ubp.DetectorWarning, match="did not finish"):
        ubp.load_detector(tmp_path / "out")


@pytest.mark.parametrize("rank", [0, 1])
def test_sigterm_to_either_rank_ends_both(spawn, tmp_path, rank):
    """The signal comes just before a backward pass, in which the ranks wait for each other."""
    (tmp_path / "spy.py").write_text(f"""
import os, signal
from unfolded_bp.training.module import Learner
def signalled(self, loss):
    if (self.global_rank, self.global_step) == ({rank}, 2):
        os.kill(os.getpid(), signal.SIGTERM)
Learner.on_before_backward = signalled
""")
    options = *SMALL, "training.steps=20000", "training.validations=10000", "trainer=ddp"
    (tmp_path / "conf").mkdir()
    imports = NO_PICTURES.replace("]", ",spy.py]")
    process = spawn("train.py", *options, imports, "out=out", "--config-dir", "conf")
    printed = process.communicate(timeout=200)[0]  # it ends once both have closed the pipe
    assert process.returncode == 143, printed
    assert "stopped before the end" in printed and "Traceback" not in printed
    assert torch.load(tmp_path / "out" / "checkpoint.ckpt")["global_step"] == 2


@pytest.mark.parametrize(("key", "trainer"), [("NTASKS", "single"), ("NTASKS_PER_NODE", "ddp")])
def test_slurm_tasks_that_do_not_fit_the_devices_are_named(command, monkeypatch, key, trainer):
    for name, value in {"JOB_ID": "7", "JOB_NAME": "t", "NTASKS": "4", key: "4"}.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    for name in ("PROCID", "LOCALID", "NODEID"):
        monkeypatch.setenv(f"SLURM_{name}", "0")
    assert "ntasks" in command("train", *SMALL, f"trainer={trainer}", fails=True).error


def test_a_requeued_job_resumes_its_own_run_and_no_other(command, spawn, tmp_path, monkeypatch):
    unbroken = stored(command("train", *LONG, out="unbroken").out)
    shutil.copy(tmp_path / "unbroken" / "checkpoint.ckpt", tmp_path / "hpc_ckpt_1.ckpt")
    scontrol = tmp_path / "scontrol"
    scontrol.write_text(f"#!/bin/sh\necho $@ > {tmp_path}/requeued\nkill -9 $PPID\n")
    scontrol.chmod(0o755)
    slurm = {
        "JOB_ID": "7",
        "JOB_NAME": "t",
        "NTASKS": "1",
        "PROCID": "0",
        "LOCALID": "0",
        "NODEID": "0",
    }
    for key, value in slurm.items():
        monkeypatch.setenv(f"SLURM_{key}", value)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")

    first = spawn("train.py", *LONG, NO_PICTURES)
    wait_for(first, lambda: list(tmp_path.glob("runs/slurm_7_*/checkpoint.ckpt")))
    first.send_signal(signal.SIGUSR1)
    assert "step      0" in first.communicate()[0]
    assert (tmp_path / "requeued").read_text() == "requeue 7\n"
    assert [path.name for path in tmp_path.rglob("hpc_ckpt*")] == ["hpc_ckpt_1.ckpt"]
    printed = spawn("train.py", *LONG, NO_PICTURES).communicate()[0]
    assert "step      0" not in printed and "step     90" in printed
    (folder,) = tmp_path.glob("runs/*")
    assert stored(folder) == unbroken


def test_accumulated_batches_differ(command, monkeypatch):
    sums, loss = [], Learner.loss
    monkeypatch.setattr(
        Learner, "loss", lambda s, batch: sums.append(batch.y.sum().item()) or loss(s, batch)
    )
    command("train", *SMALL, "+trainer.accumulate_grad_batches=2", "training.validations=2")
    assert len(sums) == len(set(sums)) == 8


def test_every_batch_is_drawn_on_the_trainers_device(tmp_path, monkeypatch):
    """`cpu:1` stands in for the GPU that Lightning chose."""
    devices, draw = set(), ubp.Link.draw
    monkeypatch.setattr(ubp.Link, "draw", lambda s, *a: devices.add(str(a[4])) or draw(s, *a))
    monkeypatch.setattr("unfolded_bp.report.layer_figures.convergence_figures", lambda *_: {})
    detector = ubp.load_detector({"preset": "ep", "stages": {"ep": {"layers": 2}}})
    options = {"steps": 2, "validations": 1, "validation_vectors": 50, "out": tmp_path}
    ubp.fit(
        detector,
        ubp.Link(ubp.Rayleigh(4, 4)),
        trainer={"strategy": SingleDeviceStrategy("cpu:1")},
        **options,
    )
    assert devices == {"cpu:1"}


@pytest.mark.parametrize("precision", ["bf16-mixed", "16-true", "64-true"])
def test_any_precision_trains_to_the_same_values(command, precision):
    expected = stored(command("train", *SMALL, out="plain").out)["values"]
    found = stored(command("train", *SMALL, f"+trainer.precision={precision}").out)["values"]
    assert found == pytest.approx(expected, rel=1e-3)
    assert found["stages.mf.layers.1.sigma"] != 0.5
