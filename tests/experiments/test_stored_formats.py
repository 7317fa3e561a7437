"""Run folders written in each released format still open, and still continue."""

import json
import shutil
import warnings

import numpy as np
import pytest
import torch
from conftest import ROOT

import unfolded_bp as ubp
from unfolded_bp.simulation.monte_carlo import MonteCarlo

STORED = ROOT / "tests" / "stored" / "1"
FORMAT_2 = ROOT / "tests" / "stored" / "2"
SIZE = "system.antennas=16", "system.users=10"


def test_a_finished_evaluation_of_format_1_is_left_as_it_is(command, tmp_path, monkeypatch):
    shutil.copytree(STORED / "evaluation", tmp_path / "out")
    before = (tmp_path / "out" / "results.csv").read_text()
    monkeypatch.setattr("unfolded_bp.simulation.monte_carlo.MonteCarlo._advance", None)
    command("evaluate", *SIZE, "detector=mmse", "snr_db=0", "stop.max_bits=2e4")
    assert (tmp_path / "out" / "results.csv").read_text() == before


def test_a_training_of_format_1_opens_and_resumes(command, tmp_path):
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


def test_a_state_dict_of_format_1_loads_its_values():
    stored = torch.load(STORED / "training" / "checkpoint.ckpt")["state_dict"]
    state = {name.removeprefix("detector."): value for name, value in stored.items()}
    detector = ubp.load_detector({"preset": "mf_bp", "stages": {"mf": {"layers": 2, "sigma": 0.5}}})
    detector.load_state_dict(state)
    expected = 0.5 * state["stages.mf.layers.1.sigma.offset"].exp()
    assert detector.layer_values()["sigma"][2] == pytest.approx(float(expected))
    assert not detector.layers[1].damping.is_zero


CODED = "channel=rayleigh", "system.antennas=6", "system.users=4", "system.modulation=16qam"
CODED += "code.rate=0.5", "code.length=96", "code.iterations=5", "batch=20", "detector=mmse"
TRAINED = "channel=rayleigh", "system.antennas=8", "system.users=8", "snr_db=[2,8]", "detector=ep"
TRAINED += "detector.stages.ep.layers=3", "detector.stages.ep.damping=0.1"
TRAINED += "training.channels_per_step=16", "training.learning_rate=0.3"
TRAINED += ("training.validation_vectors=1000",)


def block_counts(folder):
    rows = ubp.Results.load(folder).rows
    return {(r["detector"], r["snr_db"]): (r["blocks"], r["block_errors"]) for r in rows}


def test_an_evaluation_of_format_2_opens_whole():
    counts = block_counts(FORMAT_2 / "evaluation")
    assert len(counts) == 10
    assert (counts["ml", 2], counts["bound", 2], counts["ep", 60]) == (
        (212, 109),
        (212, 43),
        (212, 0),
    )


def test_stale_counts_are_set_aside_and_the_others_grow(command, tmp_path, monkeypatch):
    shutil.copytree(FORMAT_2 / "evaluation", tmp_path / "out")
    options = *CODED, "compare=[ep,ml,bound]", "snr_db=[2,60]", "stop.max_bits=3e4"
    scored, score = [], MonteCarlo._score

    def spy(simulation, contender, batch, index):
        if len(batch.y) == 20:
            scored.append((contender.name, float(batch.n0[0]) < 0.1, index))
        return score(simulation, contender, batch, index)

    monkeypatch.setattr(MonteCarlo, "_score", spy)
    with pytest.warns(ubp.DetectorWarning, match="ep, layered_search, ml, mmse at 60 dB are stale"):
        grown = command("evaluate", *options)
    anew = {(name, is_at_60) for name, is_at_60, index in scored if index == 0}
    assert anew == {("ep", False), ("ep", True), ("ml", False), ("ml", True), ("mmse", True)}
    assert block_counts(grown.out) == block_counts(command("evaluate", *options, out="new").out)
    for file in (FORMAT_2 / "evaluation").iterdir():
        assert (grown.out / "before_corrections" / file.name).read_bytes() == file.read_bytes()

    scored.clear()
    with warnings.catch_warnings():
        warnings.simplefilter("error", ubp.DetectorWarning)
        command("evaluate", *options)
    assert not scored


def test_a_refused_run_of_format_2_is_left_as_it_was(command, tmp_path):
    shutil.copytree(FORMAT_2 / "evaluation", tmp_path / "out")
    assert "seed was 0" in command("evaluate", *CODED, "seed=1", fails=True).error
    assert block_counts(tmp_path / "out") == block_counts(FORMAT_2 / "evaluation")


def test_a_training_of_format_2_opens_resumes_and_grows(command, tmp_path):
    values = ubp.load_detector(FORMAT_2 / "training").layer_values()
    assert values["damping"] == pytest.approx({2: 0.1294, 3: 0.1816}, abs=1e-4)
    shutil.copytree(FORMAT_2 / "training", tmp_path / "out", ignore=shutil.ignore_patterns("w*"))
    assert ubp.load_detector(command("train", *TRAINED, quick=False).out).layer_values() == values
    with pytest.warns(ubp.DetectorWarning, match="validating its best again"):
        longer = command("train", *TRAINED, "training.steps=8", quick=False)
    training = ubp.load_detector(longer.out).training_summary
    assert [step for step, _ in training["scores"]] == [0, 2, 4, 8] and training["finished"]


def test_a_training_goes_on_with_the_form_that_its_preset_had(command, tmp_path):
    shutil.copytree(FORMAT_2 / "preset_training", tmp_path / "out")
    options = "channel=rayleigh", "system.antennas=4", "system.users=4", "detector=ep_learned"
    options += "snr_db=[2,8]", "training.validation_vectors=100"
    for steps in (4, 6):
        with pytest.warns(ubp.DetectorWarning, match="goes on with its earlier form"):
            run = command("train", *options, f"training.steps={steps}")
        assert f"step {steps:>6}" in run.printed and "step      0" not in run.printed
    stages = ubp.load_detector(FORMAT_2 / "preset_training").description["stages"]
    assert ubp.load_detector(run.out).description["stages"] == stages


FORMAT_3 = ROOT / "tests" / "stored" / "3"
SLOTS = "link=pusch", "channel=rayleigh", "system.antennas=4", "system.users=2", "receiver=ls_mmse"


def test_a_slot_evaluation_of_format_3_opens_and_grows_to_the_counts_of_a_new_one(
    command, tmp_path
):
    assert block_counts(FORMAT_3 / "slot_evaluation") == {
        ("ls_mmse", -2): (48, 43),
        ("ls_mmse", 2): (48, 24),
        ("layered_turbo", -2): (48, 35),
        ("layered_turbo", 2): (48, 15),
    }
    shutil.copytree(FORMAT_3 / "slot_evaluation", tmp_path / "out")
    options = *SLOTS, "link.prbs=2", "link.mcs=[8,14]", "compare=[layered_turbo]", "snr_db=[-2,2]"
    grown, new = (command("evaluate", *options, "stop.max_bits=6e4", out=o) for o in ("out", "new"))
    assert block_counts(grown.out) == block_counts(new.out)
    assert block_counts(new.out)["ls_mmse", 2][0] == 70
    assert block_counts(grown.out / "before_corrections") == block_counts(
        FORMAT_3 / "slot_evaluation"
    )


def test_counts_with_sionnas_base_graph_are_not_added_to_the_standards(command, tmp_path):
    shutil.copytree(FORMAT_3 / "slot_evaluation_mcs9", tmp_path / "out")
    options = *SLOTS, "link.prbs=3", "link.mcs=9", "snr_db=-2", "stop.max_bits=6e4"
    assert "link.base_graph.0 was 1, now 2" in command("evaluate", *options, fails=True).error
    assert block_counts(tmp_path / "out") == {("ls_mmse", -2): (48, 37)}
    grown, new = (command("evaluate", *options, "+link.base_graph=1", out=o) for o in ("out", "b"))
    assert block_counts(grown.out) == block_counts(new.out)
    assert "throughput_mbps" in new.rows()[0] and "throughput_mbps" not in grown.rows()[0]


def test_a_receivers_training_of_format_3_opens_resumes_and_grows(command, tmp_path):
    values = ubp.load_receiver(FORMAT_3 / "receiver_training").layer_values()
    assert values["error_gain"] == pytest.approx({2: 9.447}, abs=1e-3)
    without_weights = shutil.ignore_patterns("w*")
    shutil.copytree(FORMAT_3 / "receiver_training", tmp_path / "out", ignore=without_weights)
    options = *SLOTS, "link.prbs=2", "+receiver.stages.last.error_gain=20", "learn=[error_gain]"
    options += "training.validation_vectors=1000", "training.learning_rate=0.3", "snr_db=[0,4]"
    assert ubp.load_receiver(command("train", *options, quick=False).out).layer_values() == values
    longer = ubp.load_receiver(command("train", *options, "training.steps=8", quick=False).out)
    assert [step for step, _ in longer.training_summary["scores"]] == [0, 2, 4, 8]
    assert longer.layer_values()["error_gain"][2] < 9


def test_a_receivers_training_goes_on_without_the_stage_that_its_preset_has_gained(tmp_path):
    shipped = ubp.load_receiver("layered_joint").description
    stages = {name: each for name, each in shipped["stages"].items() if name != "phase"}
    learn = [name for name in shipped["learn"] if name not in ("step", "margin")]
    earlier = ubp.load_receiver({"name": "layered_joint", "stages": stages, "learn": learn})
    link = ubp.SlotLink(ubp.Rayleigh(4, 2), flat={"vectors": 4})
    options = {"snr_db": 0, "validation_vectors": 8, "validations": 1, "out": tmp_path}
    ubp.fit(earlier, link, steps=1, **options)
    with pytest.warns(ubp.DetectorWarning, match="earlier form"):
        ubp.fit(ubp.load_receiver("layered_joint"), link, steps=2, **options)
    assert ubp.load_receiver(tmp_path).description["stages"] == stages


def test_a_decoded_recording_of_format_1_is_decoded_again_to_the_same_arrays(command, tmp_path):
    shutil.copytree(FORMAT_3 / "recording", tmp_path / "out")
    own = ROOT / "tests" / "recording"
    options = "link=recorded", f"link.path={own / 'grid.mat'}", f"link.pusch={own / 'pusch.yaml'}"
    again = np.load(command("evaluate", *options, quick=False).out / "layered_turbo.npz")
    stored = dict(np.load(FORMAT_3 / "recording" / "layered_turbo.npz"))
    assert stored.pop("format_version") == 1 and len(stored) == 8
    for name, array in stored.items():
        assert (again[name].shape, again[name].dtype) == (array.shape, array.dtype)
    # It stored the SINR that the equaliser expected, which is up to 0.9 dB above these true ones.
    assert stored.pop("sinr_db").max() > 27.9
    assert again["sinr_db"] == pytest.approx(np.array([[26.1, 27.0], [26.0, 27.1]]), abs=0.5)
    # Its N0 are estimates too, each a tenth off the noise that over_the_air.m adds.
    n0, true_n0 = stored.pop("n0"), 60 * (0.08 * 3e-4) ** 2
    assert again["n0"].mean() == pytest.approx(true_n0, rel=0.03)
    assert (abs(again["n0"] - n0) < abs(n0 - true_n0) / 5).all()
    for name, array in stored.items():
        assert again[name] == pytest.approx(array, rel=0.01, abs=1e-3 * float(abs(array).max()))
