"""`evaluate.py link=recorded`, on grids that Sionna's transmitter and Octave made."""

import json
import re

import h5py
import numpy as np
import pytest
import scipy.io
import torch
import yaml
from conftest import ROOT

import unfolded_bp as ubp

pytest.importorskip("sionna.phy.nr")
FOLDER = ROOT / "tests" / "recording"
SETTINGS = yaml.safe_load((FOLDER / "pusch.yaml").read_text())
GRID = scipy.io.loadmat(FOLDER / "grid.mat")["rxGrid"]  # 60 subcarriers x 28 symbols x 4 antennas
OURS = GRID.reshape(60, 2, 14, 4).transpose(1, 2, 0, 3)


@pytest.fixture
def decode(command, tmp_path, monkeypatch):
    def run(path=FOLDER / "grid.mat", *arguments, pictures=False, changes=None, **options):
        (tmp_path / "pusch.yaml").write_text(yaml.safe_dump(SETTINGS | (changes or {})))
        if not pictures:
            monkeypatch.setattr("unfolded_bp.experiments.decoding.save", lambda *_: None)
            monkeypatch.setattr("unfolded_bp.experiments.decoding.slot_figure", lambda *_: None)
        own = ["link=recorded", f"link.path={path}", "link.pusch=pusch.yaml", *arguments]
        return command("evaluate", *own, quick=False, **options)

    return run


def are_the_sent_bits(path):
    found, sent = np.load(path), np.load(FOLDER / "sent.npz")
    return found["crc"].all() and all((found[name] == sent[name]).all() for name in sent)


def test_octaves_recording_gives_the_sent_bits_and_its_offsets(decode):
    outcome = decode(FOLDER / "grid.mat", "compare=[ls_mmse]", pictures=True)
    assert are_the_sent_bits(outcome.out / "layered_turbo.npz")
    assert "(60 subcarriers, 28 symbols, 4 antennas): 2 slots" in outcome.printed
    assert (outcome.out / "layered_turbo.png").stat().st_size > 10**4
    stored = scipy.io.loadmat(outcome.out / "ls_mmse.mat")
    assert (stored["bits_1"] == np.load(FOLDER / "sent.npz")["bits_1"]).all()
    rows = json.loads((outcome.out / "recording.json").read_text())["receivers"]["layered_turbo"]
    assert [(row["blocks"], row["block_errors"]) for row in rows] == [(2, 0), (2, 0)]
    assert [row["frequency_offset_hz"] for row in rows] == pytest.approx([220, -130], abs=15)
    assert [row["timing_offset_us"] for row in rows] == pytest.approx([0, 0.56], abs=0.06)


def write_h5(path):
    with h5py.File(path, "w") as file:
        file["capture/iq"] = np.stack((OURS.real, OURS.imag), -1)


def write_folder(path):
    path.mkdir()
    for number, slot in zip((9, 10), OURS, strict=True):
        np.save(path / f"slot{number}.npy", slot.transpose(1, 0, 2))


@pytest.mark.parametrize(
    ("name", "write", "arguments"),
    [
        ("a.npy", lambda path: np.save(path, OURS), []),
        ("a.pt", lambda p: torch.save(torch.tensor(OURS).permute(0, 3, 1, 2)[:, None], p), []),
        ("a.npz", lambda path: np.savez(path, h=GRID * 0, y=GRID), ["link.variable=y"]),
        ("a.mat", lambda p: scipy.io.savemat(p, {"y": OURS.transpose(2, 1, 3, 0)}), []),
        (
            "b.mat",
            lambda p: scipy.io.savemat(p, {"y": np.pad(GRID, ((0, 24), (0, 0), (0, 0)))}),
            [],
        ),
        ("a.h5", write_h5, ["link.axes=[slots,symbols,subcarriers,antennas,parts]"]),
        ("folder", write_folder, []),
    ],
)
def test_other_formats_and_orders_give_the_same_bits(decode, tmp_path, name, write, arguments):
    write(tmp_path / name)
    outcome = decode(name, "receiver=ls_mmse", *arguments)
    assert are_the_sent_bits(outcome.out / "ls_mmse.npz")


def test_an_allocation_is_cut_out_of_a_whole_carrier_and_slot(decode, tmp_path):
    own = {"prbs": 2, "mcs": 9, "first_prb": 3, "mapping_type": "B", "symbols": [4, 7]}
    batch = ubp.SlotLink(ubp.Rayleigh(2, 1), pusch=own).draw(1, 15)
    carrier = np.ones((96, 14, 2), np.complex64)
    carrier[36:60, 4:11] = batch.y[0].transpose(0, 1)
    scipy.io.savemat(tmp_path / "carrier.mat", {"y": carrier})
    usual = {"rnti": None, "ports": None, "cell_id": 1, "slot_number": 0, "cdm_groups": None}
    outcome = decode("carrier.mat", changes=own | usual | {"dmrs_additional": 1})
    assert (np.load(outcome.out / "layered_turbo.npz")["bits_0"] == batch.message[0].numpy()).all()


@pytest.mark.parametrize(
    ("changes", "said"),
    [
        ({"cell_id": 43}, r"user 1 decodes. Its pilots were not found.* cell_id=43, "),
        ({"rnti": [17921, 5]}, r"user 1 decodes. Its pilots fit.*check rnti=\[17921, 5\]"),
        ({"rv": [0, 2]}, "user 1 decodes. rv=2 seldom decodes alone"),
        ({"slot_step": 0}, "only the first slot decodes: check slot_number and slot_step"),
    ],
)
def test_where_nothing_decodes_it_says_what_to_check(decode, changes, said):
    with pytest.warns(ubp.DetectorWarning, match=said):
        outcome = decode(FOLDER / "grid.mat", "receiver=ls_mmse", changes=changes)
    assert not np.load(outcome.out / "ls_mmse.npz")["crc"][1, 1]


def test_a_weak_recording_is_not_blamed_on_its_settings(decode, tmp_path):
    noise = torch.randn(OURS.shape, dtype=torch.cfloat, generator=torch.Generator().manual_seed(0))
    np.save(tmp_path / "weak.npy", OURS + 0.6 * OURS.std() * noise.numpy())
    with pytest.warns(ubp.DetectorWarning, match="user 1 decodes. Its SINR of .* is below"):
        decode("weak.npy", "receiver=ls_mmse")


@pytest.mark.parametrize(
    ("arguments", "changes", "cause"),
    [
        ([], {"prbs": 6}, "The settings ask for 72 subcarriers"),
        ([], {"mcs": None}, "pusch.yaml: it must give mcs"),
        ([], {"rtni": 3}, "unknown key 'rtni'"),
        ([], {"slot_step": None}, "give a slot_number for each"),
        ([], {"slot_number": 20}, "is below 20"),
        ([], {"ptrs": True}, "PT-RS"),
        ([], {"carrier_prbs": 6, "prbs": 4}, "48 subcarriers or a carrier of 72"),
        ([], {"transform_precoding": True}, "transform precoding"),
        (["link.axes=[symbols,subcarriers,antennas]"], {}, "does not fit link.axes"),
        (["snr_db=3"], {}, "snr_db has no effect on link=recorded"),
        (["channel=umi"], {}, "channel has no effect on link=recorded"),
        (["receiver=true_search"], {}, "in simulation only"),
    ],
)
def test_bad_settings_are_refused_by_their_cause(decode, arguments, changes, cause):
    assert cause in decode(FOLDER / "grid.mat", *arguments, changes=changes, fails=True).error


@pytest.mark.parametrize(
    ("array", "cause"),
    [
        (OURS[0].transpose(2, 0, 1), "link.axes=[slots,symbols,subcarriers]"),
        (OURS.real, "is real"),
        (OURS * np.nan, "nothing can be decoded: these slots, counted from 0, hold NaN"),
    ],
)
def test_a_bad_or_ambiguous_array_is_refused_by_its_cause(decode, tmp_path, array, cause):
    np.save(tmp_path / "bad.npy", array)
    assert cause in decode("bad.npy", "receiver=ls_mmse", fails=True).error


def test_a_slot_with_nan_is_reported_and_the_others_bits_are_saved(decode, tmp_path):
    np.save(tmp_path / "bad.npy", OURS * np.array([np.nan, 1]).reshape(2, 1, 1, 1))
    with pytest.warns(ubp.DetectorWarning, match="hold NaN or Inf: 0. They are skipped"):
        out = decode("bad.npy", "receiver=ls_mmse", pictures=True).out
    found, record = np.load(out / "ls_mmse.npz"), json.loads((out / "recording.json").read_text())
    assert found["skipped"].tolist() == [True, False] and record["skipped_slots"] == [0]
    assert (found["bits_1"][1] == np.load(FOLDER / "sent.npz")["bits_1"][1]).all()
    assert [(row["blocks"], row["bler"]) for row in record["receivers"]["ls_mmse"]] == [(1, 0)] * 2


def test_other_settings_never_overwrite_decoded_bits(decode, command):
    decode(FOLDER / "grid.mat", "receiver=ls_mmse")
    outcome = decode(FOLDER / "grid.mat", "receiver=ls_mmse", changes={"cell_id": 1}, fails=True)
    assert "cell_id" in outcome.error and are_the_sent_bits(outcome.out / "ls_mmse.npz")
    trained = command("train", "link=recorded", "link.path=a", "link.pusch=b", fails=True)
    assert "only evaluate.py takes it" in trained.error


def test_the_axes_that_a_refusal_proposes_decode_the_file(decode, tmp_path):
    np.save(tmp_path / "odd.npy", OURS.transpose(0, 2, 1, 3))
    proposed = re.search(r"link\.axes=\[[a-z,]+\]", decode("odd.npy", fails=True).error)[0]
    assert are_the_sent_bits(decode("odd.npy", proposed).out / "layered_turbo.npz")
    np.save(tmp_path / "bad.npy", OURS[:, :13, :59])
    assert "in no order of its axes" in decode("bad.npy", fails=True).error


def test_the_table_leaves_out_silence_but_not_a_slot_with_other_pilots(command, tmp_path):
    settings = {"prbs": 4, "mcs": [14, 14, 14]}
    pusch, generator = ubp.Pusch(**settings), torch.Generator().manual_seed(0)
    bits = [torch.rand(6, size, generator=generator) < 0.5 for size in pusch.block_bits]
    x = pusch.transmit(bits)
    x[5] = ubp.Pusch(**settings, slot_number=3).transmit(bits)[5]
    x[[1, 2], ..., 1] = x[..., 2] = 0
    y = x @ torch.randn(6, 1, 3, 4, dtype=x.dtype, generator=generator)
    np.save(
        tmp_path / "grid.npy", y + 0.1 * torch.randn(y.shape, dtype=y.dtype, generator=generator)
    )
    (tmp_path / "pusch.yaml").write_text(yaml.safe_dump(settings | {"slot_step": 0}))
    keys = "link=recorded", "link.path=grid.npy", "link.pusch=pusch.yaml", "compare=[ls_mmse]"
    run = command("evaluate", *keys, quick=False)
    for rows in json.loads((run.out / "recording.json").read_text())["receivers"].values():
        counts = [(row["silent"], row["blocks"], row["block_errors"]) for row in rows]
        assert counts == [(0, 6, 1), (2, 4, 1), (5, 1, 1)] and rows[1]["sinr_db"] > 10
    assert np.load(run.out / "ls_mmse.npz")["silent"][:, 1].tolist() == [0, 1, 1, 0, 0, 0]
