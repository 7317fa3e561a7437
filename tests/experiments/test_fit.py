"""`fit` with a user's losses, optimisers, limits and mixes."""

import errno
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
import torch
from lightning.pytorch.callbacks import LambdaCallback

import unfolded_bp as ubp
from unfolded_bp.training.module import Learner

LINK = ubp.Link(ubp.Rayleigh(8, 8))
EP = {"preset": "ep", "stages": {"ep": {"layers": 3, "damping": 0.1, "gain": 0.9}}}
pytestmark = pytest.mark.usefixtures("no_pictures")


def fit(detector=None, link=LINK, **changes):
    options = {"steps": 4, "validations": 1, "validation_vectors": 300, "learning_rate": 0.2}
    return ubp.fit(detector or ubp.load_detector(EP), link, (0, 6), **options | changes)


def last_values(**changes):
    """Of the last step, whether or not it validated best."""
    seen = []
    spy = LambdaCallback(on_train_end=lambda _, own: seen.append(own.detector.layer_values()))
    fit(**changes, trainer={"callbacks": [spy]})
    return seen[0]


class Weighted:
    def __init__(self, weight):
        self.weight = weight

    def __call__(self, llr, bits):
        return (self.weight * llr.where(~bits, -llr)).sigmoid().mean()


@pytest.mark.parametrize(
    ("key", "make"),
    [
        ("loss", Weighted),
        ("loss", lambda k: lambda llr, bits: Weighted(k)(llr, bits)),
        ("loss", lambda k: torch.nn.BCEWithLogitsLoss(pos_weight=torch.tensor(k))),
        ("optimizer", lambda k: lambda parameters: torch.optim.Adam(parameters, k)),
        ("optimizer", lambda k: partial(torch.optim.SGD, lr=0.1, momentum=k)),
    ],
)
def test_the_same_choice_resumes_and_another_is_refused(tmp_path, key, make):
    first = fit(out=tmp_path, **{key: make(0.25)})
    assert fit(out=tmp_path, **{key: make(0.25)}).values == first.values
    with pytest.raises(ubp.UsageError, match=rf"training.{key}\S* was"):
        fit(out=tmp_path, **{key: make(0.5)})


def test_another_precision_is_refused(tmp_path):
    fit(out=tmp_path)
    with pytest.raises(ubp.UsageError, match="precision was single, now double"):
        fit(out=tmp_path, steps=8, trainer={"precision": "64-true"})


def test_pytorchs_cross_entropy_is_the_log_loss():
    theirs = last_values(loss=torch.nn.BCEWithLogitsLoss())["damping"]
    assert theirs == pytest.approx(last_values(loss="log_loss")["damping"], rel=0.02)
    assert theirs[2] != pytest.approx(0.1, rel=0.1)


def test_an_optimiser_gets_what_learn_adds_and_serves_twice():
    detector = ubp.load_detector({**EP, "learn": ["gain"]})
    optimizer = torch.optim.Adam(detector.parameters(), 0.2)
    for _ in range(2):
        before = detector.layer_values()
        after = last_values(detector=detector, optimizer=optimizer, learn="damping")
        for name in ("gain", "damping"):
            assert after[name][3] != pytest.approx(before[name][3], rel=1e-2)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"optimizer": torch.optim.LBFGS}, "LBFGS searches along one fixed loss"),
        ({"optimizer": torch.optim.SGD([torch.ones(1)])}, "none of this detector's parameters"),
        ({"optimizer": "adam"}, "must be an optimiser"),
        ({"loss": torch.nn.MSELoss()}, "MSELoss does not compare LLRs with bits"),
        ({"loss": torch.nn.BCEWithLogitsLoss}, "give an instance"),
        ({"trainer": {"strategy": "ddp_spawn"}}, "strategy=ddp"),
        ({"trainer": {"strategy": "ddp_notebook"}}, "strategy=ddp"),
    ],
)
def test_what_cannot_train_is_refused_before_anything_is_written(tmp_path, changes, message):
    with pytest.raises(ubp.UsageError, match=message):
        fit(out=tmp_path / "out", **changes)
    assert not (tmp_path / "out").exists()


@pytest.mark.parametrize("loss", ["log_loss", "cross_entropy"])
def test_scalars_that_change_no_decision_are_chosen_by_their_llrs(loss):
    timid = {"preset": "kbest", "stages": {"search": {"scalars": {"gain": 0.3}}}}
    training = fit(ubp.load_detector(timid), learn="gain", loss=loss)
    assert len({score for _, score in training.scores}) == 1
    assert training.best_step == 4 and training.values["gain"][1] > 0.4


def test_a_training_that_is_stopped_early_is_unfinished_and_goes_on(tmp_path):
    options = {"steps": 12, "validations": 3}
    least = {"min_steps": 1, "min_epochs": 0}  # `min_steps` alone asks for a whole epoch too
    limited = {"trainer": {"max_time": {"seconds": 1e-3}, **least}, "out": tmp_path}
    reached = []
    for _ in range(2):  # each start has the whole of `max_time`
        with pytest.warns(ubp.DetectorWarning, match="unfinished"):
            limited["trainer"]["min_steps"] += 1
            reached.append(fit(**options, **limited).scores[-1][0])
    assert reached == [2, 3]
    with pytest.warns(ubp.DetectorWarning, match="did not finish"):
        ubp.load_detector(tmp_path)
    resumed, unbroken = fit(**options, out=tmp_path), fit(**options)
    assert [each for each in resumed.scores if each[0] not in reached] == unbroken.scores
    assert ubp.load_detector(tmp_path).training_summary["finished"]


@pytest.mark.parametrize("weights", [(1, 4), (2, 2)])
def test_a_file_in_a_mix_gives_all_its_training_samples_in_turn(tmp_path, monkeypatch, weights):
    h = np.random.default_rng(0).normal(size=(100, 4, 2, 2)) @ [1, 1j]
    np.save(tmp_path / "h.npy", h)
    file = ubp.Link(ubp.ChannelFile(tmp_path / "h.npy", axes="samples,antennas,users"))
    seen, loss = [], Learner.loss
    monkeypatch.setattr(Learner, "loss", lambda s, b: seen.append(b.h[:, 0]) or loss(s, b))
    mix = [(file, 3, weights[0]), (LINK, 3, weights[1])]
    fit(link=mix, steps=12 // weights[0] * sum(weights), channels_per_step=4)
    drawn = torch.cat([each for each in seen if each.shape[1] == 4])
    assert len(drawn) == len(drawn[:, 0, 0].real.unique()) == 48


def test_a_coded_link_trains_without_its_decoder_and_says_so():
    coded = replace(LINK, code={"rate": 0.5, "length": 32})
    with pytest.warns(ubp.DetectorWarning, match="fit does not decode"):
        assert fit(link=coded, steps=1, channels_per_step=2).scores[-1][0] == 1


SMALL = {"steps": 1, "validation_vectors": 50}


def test_a_deterministic_training_leaves_pytorchs_switch_as_it_was():
    link, detector = ubp.Link(ubp.OneRing(16, 8)), ubp.load_detector("layered_learned")
    ubp.fit(detector, link, trainer={"deterministic": True}, **SMALL)
    assert not torch.are_deterministic_algorithms_enabled()


def test_a_full_disk_under_tensorboard_names_its_file(tmp_path, monkeypatch, capfd):
    def fill_up(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("tensorboard.summary.writer.record_writer.RecordWriter.write", fill_up)
    link, detector = ubp.Link(ubp.OneRing(16, 8)), ubp.load_detector("layered_learned")
    with pytest.raises(OSError, match=r"No space left .*events\.out\.tfevents"):
        ubp.fit(detector, link, out=tmp_path, **SMALL)
    assert "Traceback" not in capfd.readouterr().err
