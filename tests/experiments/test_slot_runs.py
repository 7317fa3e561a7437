"""Evaluating and training on slots, from Python and from the commands."""

import json
import re

import numpy as np
import pytest
import torch
from conftest import NO_PICTURES, finish
from lightning.pytorch.callbacks import LambdaCallback
from slots import EP, receiver_of
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import unfolded_bp as ubp

nr = pytest.importorskip("sionna.phy.nr")
FLAT = ubp.SlotLink(ubp.OneRing(8, 3, 40), flat={"vectors": 20})
SMALL = ["system.antennas=4", "system.users=2"]
PUSCH = ["link=pusch", "link.prbs=1", "channel=tdl", *SMALL]


def counts(link, receivers, snr_db, slots, column="bit_errors", **options):
    options |= {"max_bits": slots * link.bits_per_drop, "block_errors": 10**6, "bit_errors": 10**6}
    rows = ubp.evaluate(link, receivers, snr_db, convergence={"vectors": 0}, **options).rows
    return {row["detector"]: row[column] for row in rows}


def test_a_callable_on_a_slot_is_a_rival():
    usual = ubp.load_receiver("ls_mmse")

    def llrs(y, layout, n0):
        llr = usual(y, layout, n0).llr.numpy()
        y.zero_()
        return llr

    def reception(y, layout, n0):
        return usual(y, layout, n0)

    found = counts(FLAT, [llrs, reception, "ls_mmse", "layered_joint", "true_search"], -2, 30)
    assert found["llrs"] == found["reception"] == found["ls_mmse"]
    assert found["true_search"] < found["layered_joint"] < found["ls_mmse"]


@pytest.mark.parametrize(
    ("link", "subject", "cause"),
    [
        (FLAT, "ep", "ep is a detector"),
        (FLAT, ubp.load_detector("ep"), "ep is a detector"),
        (FLAT, lambda y, h, n0: y, "takes a channel"),
        (FLAT, lambda y, layout, n0: y.real, r"\[slots, S, F, streams, bits\]"),
        (ubp.Link(ubp.Rayleigh(4, 2)), "ls_mmse", "ls_mmse is a receiver"),
        (ubp.Link(ubp.Rayleigh(4, 2)), ubp.load_receiver("ls_mmse"), "ls_mmse is a receiver"),
    ],
)
def test_what_does_not_fit_its_link_is_refused(link, subject, cause):
    with pytest.raises(ubp.UsageError, match=cause):
        counts(link, [subject], 0, 1)
    if isinstance(subject, torch.nn.Module):
        with pytest.raises(ubp.UsageError, match=cause):
            ubp.fit(subject, link)


def test_sionnas_receiver_is_a_rival_and_ls_mmse_is_its_like():
    link = ubp.SlotLink(ubp.Tdl(4, 2, "B100"), pusch={"prbs": 2})
    rivals = {
        "default": "sionna.phy.nr:PUSCHReceiver",
        "perfect": nr.PUSCHReceiver(link.transmitter(), "perfect", return_tb_crc_status=True),
        "ls_mmse": "ls_mmse",
    }
    options = {"max_bits": 32 * link.bits_per_drop, "convergence": {"vectors": 0}}
    default, perfect, ours = ubp.evaluate(link, rivals, 4.5, **options).rows
    assert ours["bit_errors"] == pytest.approx(default["bit_errors"], rel=0.02)
    assert ours["block_errors"] == pytest.approx(default["block_errors"], abs=3)
    assert perfect["block_errors"] < default["block_errors"] - 5 and ours["blocks"] == 64


def test_a_slot_is_the_unit_of_the_intervals():
    """All users of a slot fail together here, so its blocks say no more than one would."""
    link = ubp.SlotLink(ubp.Rayleigh(4, 4), pusch={"prbs": 1})
    usual = ubp.load_receiver("ls_mmse")

    def moody(y, layout, n0):
        return usual(y, layout, n0).llr * y[:, :1, :1, :1, None].real.sign()

    (row,) = ubp.evaluate(link, [moody], 50, max_bits=64 * link.bits_per_drop, min_drops=64).rows
    assert (row["blocks"], row["independent_units"]) == (256, 64)
    assert row["bler_high"] - row["bler_low"] == pytest.approx(2 * 1.96 * 0.5 / 64**0.5, rel=0.15)


def test_a_run_grows_to_the_counts_of_an_unbroken_one(tmp_path, no_pictures):
    link, names = ubp.SlotLink(ubp.UMi(4, 2), pusch={"prbs": 1}), ["layered_turbo", "lmmse_search"]
    counts(link, names[:1], 2, 5, out=tmp_path, batch=4)
    grown = counts(link, names, 2, 12, "cross_entropy", out=tmp_path)
    assert grown == pytest.approx(counts(link, names, 2, 12, "cross_entropy", batch=4))
    with pytest.raises(ubp.UsageError, match=r"link\.prbs was 1, now 2"):
        counts(ubp.SlotLink(ubp.UMi(4, 2), pusch={"prbs": 2}), names, 2, 12, out=tmp_path)


def test_two_ranks_count_what_one_does(spawn, command):
    words = ["link=pilots", *SMALL, "receiver=ls_mmse", "snr_db=0", "batch=4", "stop.max_bits=9e3"]
    launcher = "-m", "torch.distributed.run", "--standalone", "--nproc-per-node=2"
    alone = command("evaluate", *words)
    finish(spawn(*launcher, "evaluate.py", *words, "convergence.vectors=0", NO_PICTURES, "out=two"))
    assert alone._replace(out=alone.out.parent / "two").counts() == alone.counts()


def test_training_lowers_the_loss_and_resumes_as_if_unbroken(tmp_path, no_pictures):
    def fit(out, **more):
        inner = EP | {"learn": ["damping"]}
        stages = (
            ("Wiener", {}),
            ("Beams", {"step": 0.1, "network": 3}),
            ("Detect", {"detector": inner}),
        )
        receiver = receiver_of(*stages, ("Wiener", {}), ("Beams", {"step": 0.1}))
        mix = [(FLAT, (-4, 0), 1), (ubp.SlotLink(FLAT.source, flat={"modulation": 4}), (4, 8), 1)]
        options = {"steps": 8, "validations": 2, "channels_per_step": 4, "validation_vectors": 600}
        ubp.fit(receiver, mix, out=tmp_path / out, **options, **more)
        return json.loads((tmp_path / out / "weights.json").read_text())

    def interrupt(trainer, *_):
        if trainer.global_step == 6:
            raise KeyboardInterrupt

    unbroken = fit("unbroken")
    start, best = (
        sum(c["cross_entropy"] for c in unbroken["training"][k]) for k in ("start", "best")
    )
    assert best < start and unbroken["values"]["stages.s1.layers.0.beams.step"] > 0.1
    assert unbroken["values"]["stages.s2.layers.0.detector.own.stages.ep.layers.1.damping"] != 0.5
    with pytest.raises(KeyboardInterrupt):
        fit("resumed", trainer={"callbacks": [LambdaCallback(on_train_batch_end=interrupt)]})
    assert fit("resumed") == unbroken


def test_the_commands_train_and_show_each_layer(command):
    quick = ["training.steps=1", "training.channels_per_step=1", "snr_db=[3,4]"]
    run = command("train", *PUSCH, "receiver=layered_turbo", *quick, out="run", pictures=True)
    images = EventAccumulator(str(run.out)).Reload().Tags()["images"]
    assert {"by_layer/convergence_channel", "by_layer/convergence_cross_entropy"} <= set(images)

    more = ["receiver=run", "compare=[ls_mmse]", "snr_db=4", "convergence.vectors=1000"]
    done = command("evaluate", *PUSCH, *more, pictures=True)
    assert [row["detector"] for row in done.rows()] == ["layered_turbo@run", "ls_mmse"]
    assert (done.out / "bler.png").exists()
    events = EventAccumulator(str(done.out / "layered_turbo@run")).Reload()
    for measure in ("channel_mse", "cross_entropy"):
        values = [each.value for each in events.Scalars(f"by_layer/{measure}_at_4_dB")]
        assert len(values) == len(ubp.load_receiver("run").layers) and values[-1] < values[0]


def test_the_command_reads_slots_from_a_file(command):
    h = ubp.SlotLink(ubp.Tdl(6, 3), pusch={"prbs": 1}).draw(30, 0.0).h
    np.save("site.npy", h.numpy())
    axes = "channel.axes=[samples,symbols,subcarriers,antennas,users]"
    words = "link=pusch", "link.prbs=1", "channel=file", "channel.path=site.npy", axes
    done = command("evaluate", *words, "compare=[lmmse_search]", "snr_db=15")
    assert "6 antennas, 3 users" in done.printed and "`symbols` as OFDM symbols" in done.printed
    assert [row["block_errors"] for row in done.rows()] == ["0", "0"]


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (["receiver=layered_joint"], "add link=pusch"),
        ([*PUSCH, "detector=ep"], "receiver.stages.last.detector=ep"),
        ([*PUSCH, "receiver=joint"], "unknown receiver 'joint'; valid: layered_joint"),
        ([*PUSCH, "system.modulation=qpsk"], "system.modulation has no effect.*link.mcs"),
        ([*PUSCH, "code.rate=0.5"], "code.rate has no effect on link=pusch"),
        ([*PUSCH, "link.prb=3"], "unknown key 'link.prb'; valid: .*link.prbs"),
        (["link=pilots", "estimation.pilots=60"], "estimation.pilots has no effect.*link.pilots"),
        (["link=pilots", *SMALL, "receiver=layered_turbo"], "no code"),
        (["link=slot"], "unknown link 'slot'; valid: flat, pilots, pusch"),
    ],
)
def test_a_key_without_effect_is_refused(command, words, cause):
    assert re.search(cause, command("evaluate", *words, fails=True).error)
