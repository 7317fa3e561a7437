"""Run folders written in each released format still open, and still continue."""

import json
import shutil

import pytest
from conftest import ROOT

import unfolded_bp as ubp

STORED = ROOT / "tests" / "stored" / "1"
SIZE = "system.antennas=16", "system.users=10"


def test_an_evaluation_of_format_1(command, tmp_path, monkeypatch):
    shutil.copytree(STORED / "evaluation", tmp_path / "out")
    before = (tmp_path / "out" / "results.csv").read_text()
    monkeypatch.setattr("unfolded_bp.simulation.monte_carlo.MonteCarlo._advance", None)
    command("evaluate", *SIZE, "detector=mmse", "snr_db=0", "stop.max_bits=2e4")
    assert (tmp_path / "out" / "results.csv").read_text() == before


def test_a_training_of_format_1(command, tmp_path):
    values = json.loads((STORED / "training" / "weights.json").read_text())["values"]
    sigma = values["stages.mf.layers.1.sigma"]
    assert sigma != 0.5
    assert ubp.load_detector(STORED / "training").layer_values()["sigma"][2] == pytest.approx(sigma)

    shutil.copytree(
        STORED / "training", tmp_path / "out", ignore=shutil.ignore_patterns("weights*")
    )
    detector = "detector=mf_bp", "detector.stages.mf.layers=2", "detector.stages.mf.sigma=0.5"
    run = command("train", *SIZE, *detector, "snr_db=8")
    assert "step " + "0".rjust(6) not in run.printed
    assert ubp.load_detector(run.out).layer_values()["sigma"][2] == pytest.approx(sigma)
