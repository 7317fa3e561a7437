import csv
import os
import signal
import subprocess
import sys
import warnings
from pathlib import Path
from typing import NamedTuple

import pytest
import torch
from jaxtyping import install_import_hook

from unfolded_bp.cli import launch
from unfolded_bp.tools import extras

ROOT = Path(__file__).resolve().parent.parent
NO_PICTURES = f"imports=[{ROOT / 'tests' / 'helpers' / 'no_pictures.py'}]"
# Slots that srsRAN Project made. They are not part of the repository.
SRSRAN_SLOTS = sorted((ROOT.parent / "shared" / "standard" / "slots").glob("*.npz"))
SRSRAN_SLOTS = [each for each in SRSRAN_SLOTS if not each.name.startswith("tp_")]

# In tests, the shapes in these modules' annotations are enforced.
install_import_hook(
    ["unfolded_bp.layers", "unfolded_bp.planes", "unfolded_bp.modulation"],
    "beartype.beartype(conf=__import__('beartype').BeartypeConf(is_pep484_tower=True))",
)

if "PYTEST_XDIST_WORKER" in os.environ:  # the workers, and what they start, share the cores
    torch.set_num_threads(1)
    os.environ["OMP_NUM_THREADS"] = "1"

if torch.cuda.is_available():  # Sionna would build its blocks there, beside tensors on the CPU
    extras.sionna("phy", "the tests").config.device = "cpu"


class Run(NamedTuple):
    error: str | None  # the message with which the command exited
    printed: str
    out: Path

    def rows(self):
        with (self.out / "results.csv").open() as stream:
            return list(csv.DictReader(stream))

    def counts(self):
        return [(r["detector"], r["snr_db"], r["bits"], r["bit_errors"]) for r in self.rows()]


def with_defaults(arguments, defaults):
    """`arguments`, and those of `defaults` whose keys they leave alone."""
    keys = {argument.partition("=")[0] for argument in arguments}
    return [*arguments, *(each for each in defaults if each.partition("=")[0] not in keys)]


QUICK = {
    "evaluate": ["snr_db=-6", "stop.max_bits=2e4", "convergence.vectors=0"],
    "train": [
        "training.steps=4",
        "training.validations=1",
        "training.channels_per_step=4",
        "training.validation_vectors=64",
    ],
}


@pytest.fixture
def command(tmp_path, monkeypatch, capsys):
    """Run a command in this process, in a temporary folder, at a reduced size.

    Drawing takes longer than most of these runs, so it is left out unless `pictures` is set.
    """
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HYDRA_FULL_ERROR", "1")
    # Hydra would compose each configuration twice, to look for a mode that none of them sets.
    monkeypatch.setattr("hydra._internal.hydra.Hydra.get_mode", lambda *_, **__: None)
    monkeypatch.setattr(warnings, "formatwarning", warnings.formatwarning)

    def run(name, *arguments, out="out", fails=False, quick=True, pictures=False):
        defaults = [f"out={out}", *(QUICK[name] if quick else [])]
        monkeypatch.setattr(sys, "argv", [f"{name}.py", *with_defaults(arguments, defaults)])
        error = None
        with monkeypatch.context() as patch:
            if not pictures:
                patch.setattr("unfolded_bp.report.curves.save_figures", lambda *_: None)
                patch.setattr("unfolded_bp.report.complexity.save", lambda *_: None)
                patch.setattr("unfolded_bp.report.board.TrainingBoard.log", lambda *_: None)
            try:
                getattr(launch, name)()
            except SystemExit as stop:
                error = str(stop.code) if stop.code else None
        assert (error is not None) == fails, error
        captured = capsys.readouterr()
        return Run(error, captured.out + captured.err, tmp_path / out)

    return run


@pytest.fixture
def spawn(tmp_path):
    """Start `python ARGUMENTS` in a temporary folder. Script names are those of the clone."""
    started = []

    def start(*arguments):
        words = [str(ROOT / a) if a in ("train.py", "evaluate.py") else a for a in arguments]
        process = subprocess.Popen(
            [sys.executable, *words],
            cwd=tmp_path,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
            text=True,
            # A shell's background jobs inherit an ignored Ctrl-C.
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        started.append(process)
        return process

    yield start
    for process in started:
        process.kill()
        process.wait()
        process.stdout.close()


@pytest.fixture
def no_pictures(monkeypatch):
    monkeypatch.setattr("unfolded_bp.report.curves.save_figures", lambda *_: None)
    monkeypatch.setattr("unfolded_bp.report.board.TrainingBoard.log", lambda *_: None)


def finish(process):
    printed = process.communicate(timeout=400)[0]
    assert process.returncode == 0, printed
    return printed


@pytest.fixture
def no_gradients():
    with torch.no_grad():
        yield
