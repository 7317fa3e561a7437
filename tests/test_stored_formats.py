"""Run folders written in each released format still open, and still continue."""

import json
import shutil

import pytest
import torch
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


def test_an_evaluation_of_format_1_grows_to_the_counts_of_a_new_one(command, tmp_path):
    shutil.copytree(STORED / "evaluation", tmp_path / "out")
    options = *SIZE, "detector=mmse", "compare=[ep]", "snr_db=[0,3]", "stop.max_bits=3e4"
    assert (
        command("evaluate", *options).counts() == command("evaluate", *options, out="new").counts()
    )
    assert "snr_axis was es_n0" in command("evaluate", *options, "snr_axis=eb_n0", fails=True).error


def test_a_training_of_format_1_keeps_the_defaults_that_it_began_with(command, tmp_path):
    shutil.copytree(STORED / "training", tmp_path / "out")
    options = *SIZE, "detector=mf_bp", "detector.stages.mf.layers=2", "detector.stages.mf.sigma=0.5"
    options += "snr_db=8", "training.channels_per_step=4", "training.validation_vectors=64"
    assert "step " + "4".rjust(6) not in command("train", *options, quick=False).printed
    longer = command("train", *options, "training.steps=8", quick=False)
    assert "step " + "8".rjust(6) in longer.printed
    recipe = json.loads((longer.out / "experiment.json").read_text())["experiment"]["training"]
    assert (recipe["loss"], recipe["validations"]) == ("cross_entropy", 1)
    refusal = command("train", *options, "training.loss=bit_errors", quick=False, fails=True)
    assert "training.loss was cross_entropy" in refusal.error


def test_a_state_dict_of_format_1():
    stored = torch.load(STORED / "training" / "checkpoint.ckpt")["state_dict"]
    state = {name.removeprefix("detector."): value for name, value in stored.items()}
    detector = ubp.load_detector({"preset": "mf_bp", "stages": {"mf": {"layers": 2, "sigma": 0.5}}})
    detector.load_state_dict(state)
    expected = 0.5 * state["stages.mf.layers.1.sigma.offset"].exp()
    assert detector.layer_values()["sigma"][2] == pytest.approx(float(expected))
    assert not detector.layers[1].damping.is_zero
