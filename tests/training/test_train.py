"""`train.py`, and the weights that it leaves."""

import json
import shutil
import time
from dataclasses import replace

import numpy as np
import pytest
import torch
from conftest import NO_PICTURES, ROOT, finish
from support import sample, scramble, stack
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfolded_bp as ubp
from unfolded_bp.detectors import weights
from unfolded_bp.training.loss import layered_loss
from unfolded_bp.training.module import Learner

SMALL = ["system.antennas=16", "system.users=10", "snr_db=[0,4]", "training.channels_per_step=8"]
SMALL += ["detector.stages.mmse.layers=2", "detector.stages.mf.layers=3", "learn=[sigma]"]
SMALL += ["training.validation_vectors=800", "detector.stages.mf.sigma=0.5"]


def stored(folder):
    return json.loads((folder / "weights.json").read_text())


@pytest.mark.parametrize("name", ["layered_learned", "layered_plus", "oampnet2", "spectral"])
def test_every_trainable_parameter_gets_a_gradient(name):
    detector = ubp.load_detector({"preset": name, "pretrained": False})
    # Wide in SNR, so that both the gain and the ceiling of a layer are in force somewhere.
    batch = ubp.Link(ubp.OneRing(32, 24), vectors_per_channel=2).draw(48, (-14.0, 8.0))
    layered_loss(detector.trace(*batch.arguments(detector)), batch.bits, 0, 0).backward()
    assert list(detector.parameters())
    assert not [name for name, each in detector.named_parameters() if not each.grad.abs() > 0]


def test_the_default_training_learns_sigma_and_damping_and_shows_them(command):
    run = command("train", "training.steps=10", "training.validation_vectors=400", pictures=True)
    detector = ubp.load_detector(run.out)
    assert {name.split(".")[-2] for name, _ in detector.named_parameters()} == {"sigma", "damping"}
    state = torch.load(run.out / "checkpoint.ckpt")["state_dict"]
    assert all(state[f"detector.{name}"] != 0 for name, _ in detector.named_parameters())
    events, start = (EventAccumulator(str(run.out / part)).Reload() for part in (".", "start"))
    assert {"loss", "validation/ber_at_-5_dB", "sigma/layer_10", "damping/layer_02"} <= set(
        events.Tags()["scalars"]
    )
    assert "validation/ber_at_-5_dB" in start.Tags()["scalars"]
    shown = {
        f"by_layer/{name}"
        for name in ("convergence", "convergence_mse", "sigma", "damping", "f1", "f3")
    }
    assert shown == set(events.Tags()["images"])


def test_training_helps_and_its_weights_file_is_all_that_is_needed(command, tmp_path):
    run = command("train", *SMALL, "training.steps=30", "training.learning_rate=0.1", out="run")
    (tmp_path / "moved").mkdir()
    shutil.copy(run.out / "weights.json", tmp_path / "moved")
    untrained = "{preset:layered,stages:{mmse:{layers:2},mf:{layers:3,sigma:0.5}}}"
    options = *SMALL[:2], "snr_db=2", "weights=moved", f"compare=[{untrained}]"
    trained, start = command("evaluate", *options).rows()
    assert trained["detector"] == "layered@moved"
    assert int(trained["bit_errors"]) < 0.7 * int(start["bit_errors"])


def test_a_non_finite_batch_or_gradient_is_skipped(command, monkeypatch):
    draw, loss = Learner.draw, Learner.loss

    def spoilt_batch(self, step, *rest):
        batch = draw(self, step, *rest)
        return replace(batch, h=batch.h * torch.nan) if step == 1 else batch

    monkeypatch.setattr(Learner, "draw", spoilt_batch)
    monkeypatch.setattr(Learner, "loss", lambda s, b: loss(s, b) / (s.global_step != 3))
    with pytest.warns(ubp.DetectorWarning, match="2 non-finite steps were skipped"):
        run = command("train", *SMALL, "training.steps=10")
    assert stored(run.out)["training"]["best_step"] == 10


def test_a_training_that_only_harms_hands_back_its_start_and_says_so(command, monkeypatch):
    loss = Learner.loss
    monkeypatch.setattr(Learner, "loss", lambda self, batch: -loss(self, batch))
    with pytest.warns(ubp.DetectorWarning, match="no validation beat the initial weights"):
        run = command("train", *SMALL, "training.steps=10")
    assert set(ubp.load_detector(run.out).layer_values()["sigma"].values()) == {0.5}


def test_a_killed_training_ends_as_an_unbroken_one(command, spawn, tmp_path):
    options = *SMALL, "training.steps=120", "training.validations=3"
    process = spawn("train.py", *options, NO_PICTURES, "out=out")
    while not (tmp_path / "out" / "checkpoint.ckpt").exists():
        assert process.poll() is None, process.stdout.read()
        time.sleep(0.01)
    process.kill()
    process.wait()
    resumed, unbroken = command("train", *options), command("train", *options, out="unbroken")
    assert "step      0" not in resumed.printed
    assert "step    120" in resumed.printed
    assert stored(resumed.out) == stored(unbroken.out)
    assert stored(command("train", *options).out) == stored(unbroken.out)  # once more, when done


def test_ddp_ranks_draw_different_data_and_share_their_weights(spawn, tmp_path):
    (tmp_path / "spy.py").write_text("""
from unfolded_bp.training.module import Learner
loss = Learner.loss
def spy(self, batch):
    with open(f"rank{self.global_rank}", "a") as log:
        print(batch.y.sum().item(), sum(self.parameters()).item(), file=log)
    return loss(self, batch)
Learner.loss = spy
""")
    imports = NO_PICTURES.replace("]", ",spy.py]")
    options = "trainer=ddp", imports, "training.steps=4", "training.validations=1"
    finish(spawn("train.py", *SMALL, *options, "out=out"))
    first, second = (np.loadtxt(tmp_path / f"rank{k}", dtype=complex) for k in range(2))
    assert len({*first[:, 0], *second[:, 0]}) == 8
    assert list(first[:, 1]) == list(second[:, 1])
    assert stored(tmp_path / "out")["training"]["best_step"] == 4


def test_a_layer_of_ones_own_trains_compares_and_shows(command):
    imports = f"imports=[{ROOT / 'examples' / 'jacobi.py'}]"
    choice = "--config-dir", str(ROOT / "examples"), "detector=jacobi", imports
    run = command(
        "train",
        *choice,
        "training.steps=30",
        "training.validation_vectors=400",
        out="run",
        pictures=True,
    )
    assert "by_layer/step" in EventAccumulator(str(run.out)).Reload().Tags()["images"]
    mine, mmse = command("evaluate", "weights=run", imports, "compare=[mmse]").rows()
    assert int(mine["bit_errors"]) < int(mmse["bit_errors"])
    del ubp.Stage.families["Jacobi"]
    assert "imports=[" in command("evaluate", "weights=run", out="other", fails=True).error


def test_the_recipe_for_own_channels_keeps_off_the_test_part(command, tmp_path):
    h = sample(16, 6, drops=20).drops.h.numpy()
    np.save(tmp_path / "h.npy", h)
    options = "channel.path=h.npy", "channel.axes=[samples,antennas,users]"
    run = command("train", "experiment=own_channels", *options, out="run")
    assert stored(run.out)["trained_for"][0]["samples"] == [0, 10]
    tested = command("evaluate", "weights=run", "channel=file", *options)
    assert "samples 13 to 20" in tested.printed
    with pytest.warns(ubp.DetectorWarning, match="trained on some of these channels"):
        command("evaluate", "weights=run", "channel=file", "channel.part=all", *options, out="all")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("detector=mmse", "nothing to learn"),
        ("detector=bound", "nothing to learn"),
        ("learn=[gamma]", "valid: f1, damping"),
        ("training.steps=0", "training.steps must be"),
        ("training.channels_per_step=1e7", "past the limit"),
        ("snr_db=[]", "empty list"),
        ("mix=[{users:4}]", "unknown key in mix"),
        ("training.loss=mse", "valid: bit_errors, cross_entropy"),
        ("tie=[gamma]", "valid: f1, damping"),
        ("device=cuda:1 trainer=ddp", "names one device"),
        ("weights=layered_plus detector=ep", "brings its own detector"),
        ("+trainer.nonsense=1", "trainer: "),
    ],
)
def test_a_mistake_is_named_and_writes_nothing(command, arguments, message):
    run = command("train", *arguments.split(), fails=True)
    assert message in run.error
    assert not run.out.exists()


def test_weights_survive_a_round_trip_and_bad_files_are_named(tmp_path):
    detector, path = scramble(stack(("MmseBp", 2, {}), ("Gamp", 3, {}))), tmp_path / "weights.json"
    weights.save(path, detector, {})
    torch.testing.assert_close(ubp.load_detector(tmp_path).state_dict(), detector.state_dict())
    text, record = path.read_text(), stored(tmp_path)
    damages = {
        "newer format 4.*upgrade": json.dumps({**record, "format_version": 4}),
        "truncated": text[:200],
        "no format_version": "[]",
        "do not fit": json.dumps({**record, "values": {}}),
    }
    for message, content in damages.items():
        path.write_text(content)
        with pytest.raises(ubp.UsageError, match=message):
            ubp.load_detector(tmp_path)
