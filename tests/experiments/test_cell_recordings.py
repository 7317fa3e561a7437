"""`link=recorded` on what a cell sends: grants that change, HARQ, and raw samples."""

import json
import re
import warnings

import numpy as np
import phone
import pytest
import torch
import yaml
from conftest import ROOT, SRSRAN_SLOTS

import unfolded_bp as ubp

nr = pytest.importorskip("sionna.phy.nr")
CELL, CARRIER_HZ = ROOT / "tests" / "recording" / "cell", 3489.42e6
pytestmark = pytest.mark.filterwarnings("error::unfolded_bp.errors.DetectorWarning")


@pytest.fixture
def decode(command, tmp_path, monkeypatch):
    monkeypatch.setattr("unfolded_bp.experiments.decoding.save", lambda *_: None)
    monkeypatch.setattr("unfolded_bp.experiments.decoding.slot_figure", lambda *_: None)

    def run(recording, settings, receiver="ls_mmse", **options):
        if isinstance(recording, np.ndarray):
            np.save(path := tmp_path / "grids.npy", recording)
            recording = f"{path} link.axes=[slots,symbols,subcarriers,antennas]"
        if isinstance(settings, dict):
            (tmp_path / "own.yaml").write_text(yaml.safe_dump(settings))
        path = "own.yaml" if isinstance(settings, dict) else settings
        words = f"link=recorded link.path={recording} link.pusch={path} receiver={receiver}"
        done = command("evaluate", *words.split(), quick=False, **options)
        return done.error or dict(np.load(done.out / f"{receiver}.npz")) | {"run": done}

    return run


def blocks_in(found):
    return np.split(np.unpackbits(found["payload"]), np.cumsum(found["block_bits"])[:-1])


def noisy(x, snr_db, seed=0):
    """At two antennas."""
    noise = np.random.default_rng(seed).normal(size=(*np.shape(x), 2, 2)) @ [1, 1j]
    return np.asarray(x)[..., None] * [1, 1j] + 10 ** (-snr_db / 20) / 2**0.5 * noise


def sigmf(folder, samples, rate, name="radio", captures=None, **whole):
    samples.astype(np.complex64).tofile(folder / f"{name}.sigmf-data")
    whole = {"datatype": "cf32_le", "sample_rate": rate, "num_channels": samples.shape[1]} | whole
    captures = captures or [{"sample_start": 0, "frequency": CARRIER_HZ}]
    whole, *captures = ({f"core:{k}": v for k, v in each.items()} for each in (whole, *captures))
    meta = {"global": whole | {"core:version": "1.2.0"}, "captures": captures, "annotations": []}
    (folder / f"{name}.sigmf-meta").write_text(json.dumps(meta))
    return f"{name}.sigmf-meta"


def carrier_of(numbers, prbs=3, first=2, carrier=6, seed=0):
    """`[slots, 14, subcarriers]` with MCS 14 in these slots, and its blocks."""
    size = {1: 304, 3: 928}[prbs]
    bits = np.random.default_rng(seed).integers(2, size=(len(numbers), size))
    grids = np.zeros((len(numbers), 14, 12 * carrier), complex)
    for grid, own, number in zip(grids, bits, numbers, strict=True):
        grid[:, 12 * first : 12 * (first + prbs)] = phone.slot(
            own, 2, 4, prbs, first=first, number=number
        )
    return grids, bits


ONE_GRANT = {"prbs": 3, "mcs": 14, "first_prb": 2, "carrier_prbs": 6}


def test_a_cells_samples_give_its_blocks_with_harq(decode):
    found = decode(CELL / "uplink.sigmf-meta", CELL / "settings.yaml", "layered_turbo")
    sent = list(np.load(CELL / "sent.npz").values())
    assert found["crc"].tolist() == [True, False, True, True, True, True]
    assert found["block"].tolist() == [0, 1, 2, 3, 4, 1] and found["slot"][-1] == 4
    right = [
        np.array_equal(own, sent[k])
        for own, k in zip(blocks_in(found), found["block"], strict=True)
    ]
    assert right == found["crc"].tolist()
    assert found["first_sample"] == pytest.approx(1234.4 + 3840 * found["slot"], abs=2)
    assert found["frequency_offset_hz"] == pytest.approx(2600, abs=30)
    rows = json.loads((found["run"].out / "recording.json").read_text())["receivers"]
    counts = [
        (r["rnti"], r["grants"], r["blocks"], r["block_errors"]) for r in rows["layered_turbo"]
    ]
    assert counts == [(0x4601, 2, 2, 0), (0x4602, 2, 1, 0), (0x4603, 2, 2, 0)]


@pytest.mark.parametrize(
    ("khz", "number", "rate", "lead_ms", "error_hz", "is_told"),
    [
        (15, 9, 1.92e6, 0, 0, True),
        (30, 7, 2.5e6, 23.4567, -9000, True),
        (60, 1, 7.68e6, 0.11, 4000, False),
        (120, 78, 15.36e6, 0.3, 0, True),
    ],
)
def test_the_slots_are_found_in_samples(
    decode, tmp_path, khz, number, rate, lead_ms, error_hz, is_told
):
    grids, bits = carrier_of([(number + k) % (10 * khz // 15) for k in range(4)])
    seconds = np.arange(round(rate * (lead_ms / 1e3 + 4.3 * 0.015 / khz))) / rate - lead_ms / 1e3
    x = phone.waveform(grids.reshape(-1, 72), seconds, khz, CARRIER_HZ, number)
    path = sigmf(tmp_path, noisy(x * np.exp(2j * np.pi * error_hz * seconds), 15), rate)
    keys = {"subcarrier_spacing_khz": khz, "slot_number": number if is_told else None}
    found = decode(path, ONE_GRANT | keys)
    assert found["crc"].all() and np.array_equal(found["bits_0"], bits)
    assert found["first_sample"][0] == pytest.approx(lead_ms * rate / 1e3, abs=2)
    assert found["frequency_offset_hz"] == pytest.approx(error_hz, abs=3 * khz)


def test_a_radios_clock_is_followed(decode, tmp_path):
    """Over 80 ms, 60 ppm are twice the prefix. Only each tenth slot is of the uplink."""
    own, bits = carrier_of([9, 19] * 8)
    grids = np.zeros((16, 10, 14, 72), complex)
    grids[:, 0] = own
    seconds = np.arange(300_000) / (3.84e6 * (1 + 60e-6)) - 1e-4
    x = phone.waveform(grids.reshape(-1, 72), seconds, 30, CARRIER_HZ, 9)
    path = sigmf(tmp_path, noisy(x, 25), 3.84e6)
    for out, numbers in enumerate(
        ({"slot_number": 9, "slot_step": 10}, {"slot_number": [9, 19] * 8})
    ):
        found = decode(path, ONE_GRANT | numbers, out=f"run{out}")
        assert found["crc"].all() and np.array_equal(found["bits_0"], bits)
        assert np.ptp(found["first_sample"] - 19200 * (1 + 60e-6) * np.arange(16)) < 4


def test_one_resource_block_is_found_off_the_radios_centre_in_a_collection(decode, tmp_path):
    from sigmf import SigMFCollection

    grids, bits = carrier_of([5, 5, 5], prbs=1)
    seconds = np.arange(3 * 3840 + 900) / 7.68e6 - 1e-4
    x = phone.waveform(grids.reshape(-1, 72), seconds, 30, CARRIER_HZ)
    y = noisy(x * np.exp(2j * np.pi * 1.5e6 * seconds), 20)
    tuned = [{"sample_start": 0, "frequency": CARRIER_HZ - 1.5e6}]
    names = [sigmf(tmp_path, y[:, [k]], 7.68e6, f"rx{k}", tuned) for k in range(2)]
    SigMFCollection(names, base_path=tmp_path).tofile(tmp_path / "both")
    keys = {"prbs": 1, "slot_number": 5, "slot_step": 0, "carrier_hz": CARRIER_HZ}
    found = decode("both.sigmf-collection", ONE_GRANT | keys)
    assert "2 antennas" in found["run"].printed and np.array_equal(found["bits_0"], bits)


def test_a_few_pilots_after_a_long_silence_are_found_by_their_crc(decode, tmp_path):
    """Somewhere in that much noise, six pilots fit better than these do over two paths."""
    bits, grid = np.random.default_rng(0).integers(2, size=112), np.zeros((14, 72), complex)
    grid[:, 24:36] = phone.slot(bits, 2, 2, 1, first=2, pilots=(2,))
    seconds = np.arange(100_000) / 3.84e6 - 0.025
    x = sum(
        g * phone.waveform(grid, seconds - late, 30, CARRIER_HZ)
        for g, late in ((1, 0), (0.5, 1e-6))
    )
    keys = {"prbs": 1, "mcs": 5, "dmrs_additional": 0, "slot_number": 0, "grants": [{}]}
    found = decode(sigmf(tmp_path, noisy(x, 6)[:, :1], 3.84e6), ONE_GRANT | keys)
    assert found["first_sample"] == pytest.approx([96_000], abs=4)
    assert np.array_equal(blocks_in(found)[0], bits)


def test_slots_with_nan_or_past_the_end_are_skipped_and_the_others_saved(decode, tmp_path):
    grids, bits = carrier_of([0, 1, 2])
    y = noisy(phone.waveform(grids.reshape(-1, 72), np.arange(5760) / 3.84e6, 30, CARRIER_HZ), 20)
    y[2250, 1] = np.nan
    with pytest.warns(ubp.DetectorWarning) as said:
        found = decode(sigmf(tmp_path, y, 3.84e6), ONE_GRANT | {"slot_number": [0, 1, 2, 3]})
    assert [str(each.message).partition("0, ")[2].split(".")[0] for each in said] == [
        "hold NaN or Inf: 1",
        "lie past the file's end: 3",
    ]
    assert found["skipped"].tolist() == [False, True, False, True] == (~found["crc"][:, 0]).tolist()
    assert np.array_equal(found["bits_0"][::2], bits[::2])


@pytest.mark.parametrize("khz", [15, 30])
def test_a_phase_that_was_left_in_a_grid_is_named_and_can_be_taken_out(decode, khz):
    grids, bits = carrier_of([0])
    useful = np.array([each[1] for each in phone.symbol_times(khz, 0, 1)])
    y = noisy(grids * np.exp(-2j * np.pi * 1747.5e6 * useful)[:, None], 25)
    keys = ONE_GRANT | {"subcarrier_spacing_khz": khz}
    with pytest.warns(ubp.DetectorWarning, match="phase of TS 38.211, 5.4.* carrier_hz"):
        decode(y, keys)
    assert np.array_equal(decode(y, keys | {"carrier_hz": 1747.5e6}, out="b")["bits_0"], bits)


@pytest.mark.parametrize(
    ("grants", "blocks", "passes"),
    [
        ([{}, {}, {"rv": 2}], [0, 1, 1], [0, 0, 1]),
        ([{"ndi": 1}, {"ndi": 1}, {"ndi": 0}], [0, 0, 2], [0, 1, 0]),
        (
            [{}, {"harq_process": 1}, {"rv": 3}, {"rv": 2, "harq_process": 1}],
            [0, 1, 0, 1],
            [0, 0, 1, 1],
        ),
        ([{}, {"rnti": 2, "rv": 2}, {"rv": 2}, {"rv": 1}], [0, 1, 0, 0], [0, 0, 1, 1]),
        ([{"slot": 1, "rv": 2}, {"slot": 0}], [1, 1], [1, 0]),
    ],
)
def test_a_process_combines_its_own_transmissions(decode, grants, blocks, passes):
    bits, grids = np.random.default_rng(0).integers(2, size=(4, 928)), {}
    for place, (keys, block) in enumerate(zip(grants, blocks, strict=True)):
        own = {key: keys[key] for key in ("rv", "rnti") if key in keys}
        slot = keys.get("slot", place)
        grids[slot] = phone.slot(bits[block], 2, 4, 3, first=2, number=slot, **own)
    y = noisy([grids[slot] for slot in sorted(grids)], 3.3)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "no block of user 1")
        found = decode(y, ONE_GRANT | {"slot_step": 1, "grants": grants}, "layered_turbo")
    assert found["block"].tolist() == blocks and found["crc"].tolist() == passes
    right = [np.array_equal(own, bits[k]) for own, k in zip(blocks_in(found), blocks, strict=True)]
    assert right == passes


def test_sionnas_pilots_and_base_graph_decode_beside_the_standards(decode):
    """MCS 9 on 3 PRB, from PRB 2. The slots have both departures, none, and one of them."""
    carrier = nr.CarrierConfig(n_size_grid=3)
    pilots = nr.PUSCHDMRSConfig(additional_position=1)
    x, sent = nr.PUSCHTransmitter(nr.PUSCHConfig(carrier, pilots, nr.TBConfig(mcs_index=9)))(1)
    bits = sent[0, 0].long().numpy()
    others = [phone.slot(bits, g, 2, 3, first=first) for g, first in ((2, 2), (1, 2), (2, 0))]
    keys = {"mcs": 9, "slot_step": 0, "subcarrier_spacing_khz": 15}
    found = decode(noisy([x[0, 0, 0].numpy(), *others], 10), ONE_GRANT | keys, "layered_turbo")
    assert found["crc"].all() and (found["bits_0"] == bits).all() and found["sinr_db"].min() > 10


@pytest.mark.skipif(not SRSRAN_SLOTS, reason="srsRAN's slots are not here")
def test_srsrans_slots_decode_in_one_run_for_each_spacing(decode):
    slots = [np.load(path) for path in SRSRAN_SLOTS]
    for khz in (15, 30, 60, 120):
        settings = [json.loads(str(each["settings"])) for each in slots]
        own = [
            (s, k)
            for s, k in zip(slots, settings, strict=True)
            if k.pop("subcarrier_spacing_khz") == khz
        ]
        y = np.zeros((len(own), 14, 12 * 273, 4), np.complex64)
        for grid, (slot, keys) in zip(y, own, strict=True):
            x = slot["x"] @ np.fft.fft(np.eye(4))[: keys["layers"]]
            grid[keys["symbols"][0] :, 12 * keys["first_prb"] :][: len(x), : x.shape[1]] = x
        y += 0.05 * torch.randn(y.shape, dtype=torch.cfloat, generator=torch.Generator()).numpy()
        whole = {"subcarrier_spacing_khz": khz, "grants": [keys for _, keys in own]}
        found = decode(y, whole, "layered_turbo", out=f"at{khz}")
        assert found["crc"].all()
        assert all(map(np.array_equal, blocks_in(found), (slot["bits"] for slot, _ in own)))


@pytest.mark.parametrize(
    ("grants", "cause"),
    [
        ([], "grants must be a list"),
        ([{}, {"slot": 2}], "has a grant in slot 2, and the slots of .* run from 0 to 1"),
        ([{}, {"prb": 2}], "grant 2: unknown key 'prb'"),
        ([{"subcarrier_spacing_khz": 15}], "grant 1: unknown key 'subcarrier_spacing_khz'"),
        ([{}, {"frequency_hopping": True}], "grant 2: frequency_hopping asks for hopping"),
        ([{"mcs": 30}], "grant 1: the mcs of RNTI 1 is one for retransmissions"),
        ([{}, {"mcs": 4, "rv": 2}], "grant 2: .* cannot retransmit one of 928"),
        ([{}, {"slot": 1}, {"slot": 1, "rnti": 2}], "grant 3: the pilots cannot tell streams 0, 1"),
        ([{"ndi": 2}], "unknown value of ndi 2"),
    ],
)
def test_a_bad_grant_is_refused_by_its_place_and_its_cause(decode, tmp_path, grants, cause):
    settings = ONE_GRANT | {"slot_step": 1, "grants": grants}
    error = decode(np.ones((2, 14, 72, 2), complex), settings, fails=True)
    assert re.search(cause, error) and not (tmp_path / "out" / "experiment.json").exists()


@pytest.mark.parametrize(
    ("changes", "keys", "cause"),
    [
        ({"datatype": "rf32_le"}, {}, "holds real samples"),
        ({"sample_rate": None}, {}, "core:sample_rate in radio.sigmf-meta must be"),
        ({"captures": [{"sample_start": 0}]}, {}, "has no core:frequency"),
        ({"captures": [{"sample_start": k, "frequency": 1e9 + k} for k in (0, 9)]}, {}, "gaps"),
        ({"datatype": "nothing"}, {}, "cannot be read as SigMF"),
        ({}, {"carrier_prbs": 51}, "the grants reach 8.46 MHz"),
        ({}, {"first_sample": 3000}, "less than a slot from sample 3000"),
    ],
)
def test_bad_samples_are_refused_by_their_cause(decode, tmp_path, changes, keys, cause):
    path = sigmf(tmp_path, np.ones((4000, 1)), 3.84e6, **changes)
    assert cause in decode(path, ONE_GRANT | keys, fails=True)


def test_where_no_pilots_are_found_in_samples_it_says_what_to_check(decode):
    settings = yaml.safe_load((CELL / "settings.yaml").read_text()) | {"cell_id": 43}
    with pytest.warns(ubp.DetectorWarning) as said:
        found = decode(CELL / "uplink.sigmf-meta", settings)
    assert not found["crc"].any() and "at a guess" in found["run"].printed
    assert re.search("pilots were not found.*cell_id=43.*carrier_prbs", str(said[-1].message))


@pytest.mark.parametrize("receiver", ["layered_turbo", "ls_irc"])
def test_silence_passes_no_crc(decode, tmp_path, receiver):
    path = sigmf(tmp_path, np.zeros((8000, 2)), 3.84e6)
    with pytest.warns(ubp.DetectorWarning, match="pilots were not found"):
        found = decode(path, ONE_GRANT | {"slot_number": 3}, receiver)
    assert not found["crc"].any() and "at a guess" in found["run"].printed


def test_two_transmissions_in_one_slot_are_combined(decode):
    halves = [{"mapping_type": "B", "symbols": [7 * k, 7], "rv": 2 * k, "slot": 0} for k in (0, 1)]
    sent = [ubp.Pusch(prbs=6, **{k: v for k, v in each.items() if k != "slot"}) for each in halves]
    bits = np.random.default_rng(0).integers(2, size=sent[0].block_bits)
    y = noisy(torch.cat([each.transmit([bits]) for each in sent])[None, ..., 0], 3)
    found = decode(y, {"prbs": 6, "mcs": 14, "grants": halves}, "layered_turbo")
    assert found["crc"].tolist() == [False, True] and np.array_equal(blocks_in(found)[1], bits)
