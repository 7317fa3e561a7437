"""The slot link's unequal users, offsets and interference, against Sionna and closed forms."""

import math

import pytest
import torch

import unfolded_bp as ubp

nr = pytest.importorskip("sionna.phy.nr")
MIXED = {"prbs": 4, "mcs": [5, 14, 20, 14], "layers": [1, 2, 1, 1]}
MIXED |= {"bands": [None, None, [2, 2], None], "power_db": [-6, 0, 9, 0], "silent": [3]}


def decibels(values, *axes):
    return 10 * values.abs().square().mean(axes or None).log10()


def noise_of(batch):
    return batch.y - (batch.h * batch.x[..., None, :]).sum(-1)


@pytest.mark.parametrize(
    "options",
    [
        {"layers": 2, "mcs": 24, "mcs_table": 2},
        {"mapping_type": "B", "symbols": [3, 7], "dmrs_type": 2, "cdm_groups": 1},
        {"mcs": [5, 20], "layers": [4, 1], "cell_id": 77, "slot_number": 3, "rnti": [9, 4000]},
        {"mcs": [9, 22]},  # unasked, Sionna would take base graph 1 for these
    ],
    ids=str,
)
def test_the_grid_is_the_one_that_sionnas_transmitters_send(options):
    link = ubp.SlotLink(ubp.Rayleigh(2, 2), pusch={"prbs": 3, **options})
    batch, transmitters = link.draw(2, 0.0), link.transmitter()
    if isinstance(transmitters, list):
        lengths = enumerate(zip(transmitters, link.code.lengths, strict=True))
        grids = [each(batch.message[:, u, None, :k].float()) for u, (each, k) in lengths]
    else:
        grids = [transmitters(batch.message.float())]
    sent = torch.cat([each.flatten(1, 2) for each in grids], 1).permute(0, 2, 3, 1)
    assert torch.allclose(batch.x, sent, atol=1e-6)


def test_a_band_takes_its_pilots_from_the_carriers_sequence():
    whole, part = (
        ubp.SlotLink(ubp.Rayleigh(2, 4), pusch={"prbs": 5, "bands": bands})
        for bands in (None, [None, [2, 3], [1, 1], [0, 2]])
    )
    every, own = (each.draw(1, 0.0).layout for each in (whole, part))
    assert torch.equal(own.pilots, every.pilots * own.is_data.any(0))
    assert own.is_data.any(0).sum(0).tolist() == [60, 36, 12, 24]
    with pytest.raises(ubp.UsageError, match="other pilots"):
        part.transmitter()


def test_each_user_has_its_power_its_modulation_and_its_layers():
    batch = ubp.SlotLink(ubp.Rayleigh(64, 4), pusch=MIXED).draw(12, 10.0)
    assert batch.layout.bits_per_symbol == [2, 4, 4, 6, 4] and not batch.h[..., 4].any()
    expected = torch.tensor([-6.0, 0, 0, 9])
    assert torch.allclose(decibels(batch.h[..., :4], 0, 1, 2, 3), expected, atol=0.4)
    assert (batch.h[..., 1] * batch.h[..., 2].conj()).mean().abs() < 0.1
    assert float(decibels(noise_of(batch))) == pytest.approx(-10, abs=0.1)


def test_only_bits_that_are_sent_are_counted():
    def guess_ones(y, layout, n0):
        return torch.full((len(y), *layout.pilots.shape, 6), 2.5)

    for counted, bits, blocks in ((None, 48 * (2 + 8) + 24 * 6, 3), ([2], 24 * 6, 1)):
        link = ubp.SlotLink(ubp.Rayleigh(8, 4), pusch={**MIXED, "counted": counted})
        stop = {"min_drops": 4, "max_bits": 4 * link.bits_per_drop, "convergence": {"vectors": 0}}
        guessed, known = ubp.evaluate(link, [guess_ones, "true_search"], 30, **stop).rows
        assert (guessed["bits"], guessed["blocks"]) == (4 * 10 * bits, 4 * blocks)
        assert guessed["ber"] == pytest.approx(0.5, abs=0.03) and guessed["bler"] == 1
        assert known["bit_errors"] == known["block_errors"] == 0


def test_an_interferer_has_its_power_its_rank_and_its_band_and_changes_nothing_else():
    options = {"interferers": 2, "interference_db": 13, "interference_band": [1, 2]}
    plain, batch = (
        ubp.SlotLink(ubp.Rayleigh(32, 1), pusch=each).draw(12, 5.0) for each in ({}, options)
    )
    heard = batch.y - plain.y
    assert not heard[:, :, :12].any() and not heard[:, :, 36:].any()
    assert float(decibels(heard[:, :, 12:36])) == pytest.approx(-5 + 13 + 3, abs=0.4)
    assert (torch.linalg.matrix_rank(heard.flatten(1, 2), rtol=1e-4) == 2).all()


def test_offsets_turn_the_phase_by_their_definition():
    options = {"top_timing_offset_us": 1, "top_frequency_offset_hz": 300, "layers": 2}
    batch = (link := ubp.SlotLink(ubp.Rayleigh(2, 2), pusch=options)).draw(16, 200.0)
    h, (late, high) = batch.h[..., 0, :], batch.offsets
    assert 0.8 < late.abs().max() <= 1 and 240 < high.abs().max() <= 300
    assert torch.equal(late[:, 0], late[:, 1]) and not torch.equal(late[:, 0], late[:, 2])
    assert torch.allclose((h[:, 0, 1] / h[:, 0, 0]).angle(), -2 * math.pi * 0.03 * late, atol=1e-4)
    turns = (h[:, 1, 0] / h[:, 0, 0]).angle() / (2 * math.pi)
    assert torch.allclose(turns, high * link.slot.grid.symbol_seconds, atol=1e-5)
    assert noise_of(batch).abs().max() < 1e-5


def in_time(**options):
    """The power that leaves its element, over that which is sent, and the offsets."""
    options |= {"prbs": 10, "offset_domain": "time", "cdm_groups": 1}
    batch = ubp.SlotLink(ubp.Rayleigh(1, 1), pusch=options).draw(12, 200.0)
    lost = noise_of(batch)[:, 4:10].abs().square().mean((1, 2, 3))
    return lost / batch.h.abs().square().mean((1, 2, 3, 4)), *(each[:, 0] for each in batch.offsets)


def test_in_the_time_domain_a_frequency_offset_leaks_between_subcarriers():
    lost, _, high = in_time(top_frequency_offset_hz=2000)
    assert torch.allclose(lost, (math.pi * high / 30e3) ** 2 / 3, rtol=0.25, atol=1e-8)


def test_in_the_time_domain_only_a_delay_beyond_half_the_prefix_does_harm():
    assert in_time(top_timing_offset_us=1)[0].max() < 1e-9
    lost, late, _ = in_time(top_timing_offset_us=6)
    beyond = (late.abs() - 1.25).clamp_min(0) * 0.03  # as a share of a symbol
    assert (late > 3).any() and (late < -3).any()
    assert torch.allclose(lost, 2 * beyond, rtol=0.3, atol=0.02)


def test_n0_may_be_wrong_or_withheld():
    wrong, withheld = (
        ubp.SlotLink(ubp.Rayleigh(2, 1), pusch=each).draw(1, 10.0)
        for each in ({"n0_error_db": 20}, {"gives_n0": False})
    )
    assert withheld.n0 is None and torch.equal(wrong.y, withheld.y)
    assert (float(wrong.n0), float(wrong.true_n0)) == pytest.approx((10, 0.1))


def test_a_file_gives_other_samples_to_an_interferer(tmp_path):
    torch.save(torch.randn(6, 4, 2, 12, dtype=torch.complex64), tmp_path / "h.pt")
    source = ubp.ChannelFile(
        tmp_path / "h.pt", axes=["samples", "antennas", "users", "subcarriers"]
    )
    options = {"prbs": 1, "interferers": 2, "interference_db": 0}
    batch = ubp.SlotLink(source, pusch=options).draw(6, 0.0)
    assert torch.allclose(batch.interference, batch.h.roll(3, 0))
    with pytest.raises(ubp.UsageError, match="7 independent samples"):
        ubp.SlotLink(source, pusch=options | {"interferers": 12}).draw(1, 0.0)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"mcs": [5, 6, 7]}, "mcs has 3 values for 2 users"),
        ({"layers": 5}, "layers must be from 1 to 4"),
        ({"bands": [0, 2]}, r"list of \[first, count\]"),
        ({"bands": [[3, 2]]}, "within 4"),
        ({"symbols": [2, 12]}, "must be 0 for mapping_type A"),
        ({"cdm_groups": 3, "dmrs_type": 1}, "needs dmrs_type=2"),
        ({"silent": [2]}, "user in silent 2; valid: 0, 1"),
        ({"silent": [0, 1]}, "no user is left"),
        ({"silent": 0, "counted": 0}, "user in counted 0; valid: 1"),
        ({"top_timing_offset_us": -1}, "from 0 to 8"),
        ({"gives_n0": False, "n0_error_db": 3}, "no effect"),
        ({"rv": 4}, "rv must be from 0 to 3"),
        ({"transmissions": 0}, "transmissions must be a whole number"),
        ({"transform_precoding": True}, "transform precoding"),
        ({"uci": 4}, "control information"),
        ({"downlink": True}, "the downlink"),
    ],
)
def test_a_bad_key_is_refused_by_its_cause(options, cause):
    with pytest.raises(ubp.UsageError, match=cause):
        ubp.SlotLink(ubp.Rayleigh(4, 2), pusch=options)


def test_phase_noise_is_a_random_walk_that_leaks_between_subcarriers():
    batch = ubp.SlotLink(ubp.Rayleigh(1, 1), pusch={"prbs": 8, "phase_noise_deg": 6}).draw(400, 200)
    step = math.radians(6) ** 2
    # A symbol's mean phase moves by two thirds of that, and a sixth of it leaks.
    turns = (batch.h[:, 1:] / batch.h[:, :-1]).angle()
    assert float(turns.square().mean()) == pytest.approx(2 / 3 * step, rel=0.06)
    leak = noise_of(batch) / batch.h[..., 0]
    assert float(leak.abs().square().mean()) == pytest.approx(step / 6, rel=0.06)
