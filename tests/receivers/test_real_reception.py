"""Receiving without N0, under interference and offsets, and what is returned beside the LLRs."""

import importlib
import math

import pytest
import torch
from conftest import ROOT
from slots import bit_errors, comb_layout, gaussian, jammer, receiver_of, send, tones

import unfolded_bp as ubp
from unfolded_bp.receivers.decode import _credible

LAYOUT = comb_layout(2, 96, bits=4)


@pytest.fixture(scope="module")
def joint():
    return ubp.load_receiver("layered_joint").requires_grad_(False)


def decibels(ratio):
    return 10 * torch.as_tensor(ratio).log10()


@pytest.mark.parametrize("error_db", [None, -60, -10, 10, 60])
def test_a_wrong_n0_changes_next_to_nothing(joint, error_db):
    y, _, n0, bits = send(LAYOUT, 5)
    out = joint(y, LAYOUT, None if error_db is None else n0 * 10 ** (error_db / 10))
    right = bit_errors(joint(y, LAYOUT, n0).llr, bits, LAYOUT)
    assert bit_errors(out.llr, bits, LAYOUT) == pytest.approx(right, rel=0.02)
    assert decibels(out.n0 / n0).abs().max() < 0.6 and (out.interference < 0.1 * n0).all()


@pytest.mark.parametrize("above_db", [10, 30])
def test_an_interferer_is_measured_and_rejected(joint, above_db):
    y, _, n0, bits = send(LAYOUT, 8, antennas=8)
    foreign = jammer(LAYOUT, y, n0 * 10 ** (above_db / 10))
    out, plain, rejecting = (
        each(y + foreign, LAYOUT)
        for each in (joint, *map(ubp.load_receiver, ("ls_mmse", "ls_irc")))
    )
    assert decibels(out.interference / foreign.abs().square().mean((1, 2, 3))).abs().max() < 1.5
    errors = [bit_errors(each.llr, bits, LAYOUT) for each in (out, rejecting, plain)]
    assert errors[0] < errors[1] / 1.5 and errors[1] < errors[2] / 1.5


def test_a_moving_interferer_is_followed():
    y, _, n0, bits = send(LAYOUT, 18)
    y, errors = y + jammer(LAYOUT, y, 1000 * n0, shift_hz=400), []
    for drift in (True, False):
        stages = {name: {"drift": drift} for name in ("noise", "data_noise")}
        receiver = ubp.load_receiver(
            {"preset": "layered_joint", "pretrained": False, "stages": stages}
        )
        errors.append(bit_errors(receiver(y, LAYOUT).llr, bits, LAYOUT))
    assert errors[0] < 0.7 * errors[1]


def test_a_second_look_finds_the_noise_of_a_channel_that_outruns_its_pilots():
    y, _, n0, bits = send(LAYOUT, 30, antennas=8, shifts_hz=(1000, -1000))
    losses = []
    for recheck in (True, False):
        stages = {"ls": {"family": "LeastSquares"}}
        stages["last"] = {"family": "Detect", "detector": "mmse", "recheck": recheck}
        llr = ubp.load_receiver({"stages": stages})(y, LAYOUT, n0).llr
        losses.append(torch.nn.functional.softplus(LAYOUT.at_data(llr * (1 - 2 * bits))).mean())
    assert losses[0] < 0.5 < 2 < losses[1]


def test_uncertain_symbols_are_not_taken_for_interference():
    layout = comb_layout(4, 48, bits=6)
    y, _, n0, _ = send(layout, 25, antennas=4)
    doubtful = ("Detect", {"detector": "mmse", "feedback": 0.1})
    receiver = receiver_of(("Wiener", {"layers": 2}), doubtful, ("Noise", {}))
    assert receiver(y, layout, n0).interference.max() < 3 * n0


def test_an_interferer_that_spares_the_pilots_is_found_in_the_data(joint):
    y, _, n0, bits = send(LAYOUT, 15, antennas=8)
    foreign = jammer(LAYOUT, y, 30 * n0) * LAYOUT.is_data[..., :1]
    out, unaware = joint(y + foreign, LAYOUT), ubp.load_receiver("ls_irc")(y + foreign, LAYOUT)
    assert decibels(out.interference / foreign.abs().square().mean((1, 2, 3))).abs().max() < 5
    assert bit_errors(out.llr, bits, LAYOUT) < 0.7 * bit_errors(unaware.llr, bits, LAYOUT)


def test_the_survey_finds_the_floor_beside_a_narrow_jammer():
    y, _, n0, _ = send(LAYOUT, 0, antennas=8)
    y = y + jammer(LAYOUT, y, 1000.0) * (torch.arange(96) < 12).view(-1, 1)
    first = ubp.load_receiver("ls_irc").trace(y, LAYOUT)[0]
    scale = y.abs().square().mean((1, 2, 3)) / 2  # a slot's units give each stream the power 1
    assert decibels(first.belief.n0 * scale / n0).abs().max() < 3


def test_a_decoder_is_trusted_as_far_as_it_agrees_with_the_detector():
    def honest(seed):  # LLRs of bits that are all 1
        return 4 + 4 * gaussian(2, 2000, 1, 2, seed=seed).real

    llr, added = honest(1), honest(2)
    added[1] = 20 * (added[1] - 2.5).sign()  # wrong in 30%
    found = _credible(added, llr)
    assert torch.equal(found[0], added[0])
    assert torch.allclose(found[1].abs(), torch.tensor(math.log(0.7 / 0.3)), atol=0.25)


def test_a_jammed_resource_block_spares_its_neighbours(joint):
    y, _, _, bits = send(LAYOUT, 12)
    jammed = y.clone()
    jammed[:, :, :12] += 10 * gaussian(*y.shape)[:, :, :12]
    is_beside = (torch.arange(96) >= 12).view(-1, 1, 1)
    clean, beside = (
        bit_errors(joint(each, LAYOUT).llr.where(is_beside, bits.float() - 0.5), bits, LAYOUT)
        for each in (y, jammed)
    )
    assert beside < 1.3 * clean


@pytest.mark.parametrize("name", ["layered_joint", "ls_mmse"])
def test_offsets_are_returned_and_cost_nothing(name):
    late, high = torch.tensor([0.9, -1.0]), torch.tensor([-300.0, 250.0])
    _, h, n0, bits = send(LAYOUT, 8, delays_us=(0.0,), shifts_hz=(0.0,))
    x = LAYOUT.pilots + LAYOUT.is_data * LAYOUT.constellation.modulate(bits)
    noise, receiver = n0**0.5 * gaussian(*h.shape[:4]), ubp.load_receiver(name)
    still, moved = (
        receiver((h * (x * turn)[..., None, :]).sum(-1) + noise, LAYOUT)
        for turn in (1, tones(LAYOUT, late, high).cfloat())
    )
    assert (moved.timing_offset_us - late).abs().max() < 0.1
    assert (moved.frequency_offset_hz - high).abs().max() < 40
    if name == "layered_joint":
        assert bit_errors(moved.llr, bits, LAYOUT) < 1.1 * bit_errors(still.llr, bits, LAYOUT)


@pytest.mark.parametrize("snr_db", [0, 25])
def test_the_symbols_are_unbiased_and_their_error_is_the_sinr(joint, snr_db):
    y, _, _, bits = send(LAYOUT, snr_db, antennas=8, delays_us=(0.1,), shifts_hz=(30.0,))
    out = joint(y + jammer(LAYOUT, y, 1.0), LAYOUT)
    found, sent = map(LAYOUT.at_data, (out.symbols, LAYOUT.constellation.modulate(bits)))
    assert ((found * sent.conj()).mean(1) / sent.abs().square().mean(1) - 1).abs().max() < 0.08
    assert (out.sinr_db + decibels((found - sent).abs().square().mean(1))).abs().max() < 1
    assert not out.symbols[:, 2].any()


def test_the_channel_keeps_its_gradient_wherever_it_is_first_read():
    out = ubp.load_receiver("layered_joint")(send(LAYOUT, 6, slots=1)[0], LAYOUT)
    with torch.inference_mode():
        assert out.h.isfinite().all()
    assert out.h.requires_grad


def test_a_slot_past_the_limits_is_refused_before_any_work(joint):
    wide = comb_layout(4, 6000)
    with pytest.raises(ubp.UsageError, match="receive the band in parts"):
        joint(torch.ones(1, dtype=torch.cfloat).expand(10**6, 14, 6000, 256), wide)
    with pytest.raises(ubp.UsageError, match="257 antennas is past the limit"):
        joint(torch.ones(14, 96, 257, dtype=torch.cfloat), LAYOUT)


@pytest.fixture
def sweep(monkeypatch):
    pytest.importorskip("sionna.phy.nr")
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module("real_slots_sweep")


# Lines of sight that users and an interferer share, fading that outruns the pilots, and a decoder
# that fails on LLRs which are too sure.
@pytest.mark.parametrize("number", [*range(12), 2242, 3344, 2255, 3398, 6246, 3310])
def test_no_preset_loses_more_blocks_than_a_classical_one_in_a_random_setting(number, sweep):
    case = sweep.sound_setting(number)
    assert not sweep.judged(case, sweep.shipped(), ("blocks",))[0], case.words


@pytest.mark.parametrize("number", range(100, 116))
def test_nor_with_a_faulty_radio_or_in_bits_on_another_grid(number, sweep):
    case = sweep.setting(number)
    counts = ("bits",) if isinstance(case.link, sweep.OtherGrid) else ("blocks",)
    assert not sweep.judged(case, sweep.shipped(), counts)[0], case.words


# A shift that one DMRS position shows, and phase noise at a high SNR.
@pytest.mark.parametrize("number", [40112, 50349])
def test_nor_in_bits_where_a_phase_is_hard_to_follow(number, sweep):
    case = sweep.setting(number)
    assert not sweep.judged(case, sweep.shipped())[0], case.words


def test_the_data_restores_an_n0_that_few_spare_pilots_put_too_low(joint, sweep):
    batch = sweep.batch_of(sweep.setting(70133), 1)  # six lines of sight, one symbol of pilots
    assert (joint(batch.y, batch.layout).n0 / batch.true_n0 - 1).abs().max() < 0.2


def test_a_fallback_that_is_sure_of_a_spur_turns_no_bit_on_which_the_others_agree(sweep):
    receivers = {name: ubp.load_receiver(name) for name in ("layered_joint", "ls_mmse")}
    found = sweep.errors(sweep.setting(50129), receivers, range(8, 9))
    assert found["ls_mmse"][1, 2] > 20 and not found["layered_joint"][1, 2]


def test_the_sweep_finds_a_receiver_that_is_behind(sweep):
    link = ubp.SlotLink(ubp.Rayleigh(4, 2), pusch={"prbs": 1, "interferers": 1})
    names = "ls_mmse", "true_search", "ls_irc", "ls_mmse"
    roles = zip((*sweep.OURS, *sweep.BASELINES), map(ubp.load_receiver, names), strict=True)
    behind, _ = sweep.judged(sweep.Setting(link, 14, ""), dict(roles))
    assert behind == [f"layered_joint behind ls_irc in {what}" for what in ("blocks", "bits")]
