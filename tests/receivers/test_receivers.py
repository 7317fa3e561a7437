"""Receivers as a user calls them: any size, scale and detector, and what they refuse."""

import math

import numpy as np
import pytest
import torch
from slots import EP, bit_errors, comb_layout, mse, receiver_of, send
from support import DETECTORS, preset

import unfolded_bp as ubp
from unfolded_bp.detectors import weights

LAYOUT = comb_layout()
Y, H, N0, BITS = send(LAYOUT, 12)


@pytest.fixture(scope="module")
def joint():
    return ubp.load_receiver("layered_joint").requires_grad_(False)


def test_leading_axes_arrays_and_precision_follow_the_input(joint):
    whole, one = joint(Y, LAYOUT, N0), joint(Y[1].numpy().astype(np.complex128), LAYOUT, N0)
    assert (one.llr.shape, one.h.shape, one.n0.shape) == ((14, 24, 2, 2), (14, 24, 4, 2), ())
    assert one.llr.dtype == torch.float64 and torch.allclose(one.h.cfloat(), whole.h[1], atol=1e-3)
    assert not whole.llr[:, [2, 11]].any()
    assert torch.allclose(ubp.load_receiver("ls_mmse")(Y, LAYOUT, N0).n0, torch.tensor(N0))
    nested = joint(Y.expand(2, *Y.shape), LAYOUT, torch.full((3,), N0))
    assert torch.allclose(nested.h[1], whole.h, atol=1e-3)
    assert torch.equal(joint.trace(Y, LAYOUT, N0)[-1].llr, whole.llr)


@pytest.mark.parametrize("gain", [1e-15, 3e4, 1e15])
def test_the_units_of_a_recording_do_not_matter(joint, gain):
    for n0 in (N0, None):
        plain, out = joint(Y, LAYOUT, n0), joint(gain * Y, LAYOUT, n0 and gain**2 * n0)
        assert torch.allclose(out.h / gain, plain.h, atol=2e-3)
        assert torch.allclose(out.n0 / gain**2, plain.n0, rtol=1e-2)


@pytest.mark.parametrize("name", ["layered_joint", "ls_mmse"])
@pytest.mark.parametrize("snr_db", [-40, 35, 60, 150, math.inf])
def test_extreme_snrs_give_finite_llrs_and_no_errors_when_high(name, snr_db):
    layout = comb_layout(4, 24, bits=4)
    y, _, n0, bits = send(layout, snr_db, antennas=8, delays_us=(0, 0.05))
    for given in (n0, None):
        out = ubp.load_receiver(name).requires_grad_(False)(y, layout, given)
        assert out.llr.isfinite().all() and out.h.isfinite().all()
        assert snr_db < 0 or not bit_errors(out.llr, bits, layout)


def test_a_slot_of_zeros_says_nothing(joint):
    for n0 in (0.0, 1.0, None):
        out = joint(torch.zeros_like(Y), LAYOUT, n0)
        assert out.llr.abs().max() < 1e-2 and not out.h.any()


@pytest.mark.parametrize(
    ("antennas", "streams", "subcarriers", "bits", "spacing_khz"),
    [(1, 1, 12, 2, 15), (3, 2, 60, 6, 60), (32, 4, 24, 8, 120), (2, 3, 100, 2, 30)],
)
def test_one_set_of_weights_beats_least_squares_at_any_size(
    joint, antennas, streams, subcarriers, bits, spacing_khz
):
    layout = comb_layout(streams, subcarriers, bits, spacing_khz)
    y, h, n0, sent = send(layout, 2.5 * bits - 3 * math.log2(antennas / streams), antennas, 6)
    ours, usual = joint(y, layout, n0), ubp.load_receiver("ls_mmse")(y, layout, n0)
    assert mse(ours.h, h) < mse(usual.h, h) / 2
    assert bit_errors(ours.llr, sent, layout) < bit_errors(usual.llr, sent, layout)


@pytest.mark.parametrize("name", ["layered_joint", "ls_mmse"])
def test_streams_may_have_their_own_allocations_and_data_beside_pilots(name):
    full = comb_layout(3, 96)
    pilots, is_data = full.pilots.clone(), full.is_data.clone()
    pilots[:, 48:, 0] = pilots[..., 1] = is_data[:, 48:, 0] = is_data[..., 1] = 0
    is_data[[2, 11], 1::2, 2] = True  # the silent stream's comb
    layout = ubp.SlotLayout(pilots, is_data, 2)
    y, _, n0, bits = send(layout, 20, antennas=6, delays_us=(0, 0.1))
    llr = ubp.load_receiver(name).requires_grad_(False)(y, layout, n0).llr
    assert not bit_errors(llr, bits, layout) and torch.equal(llr[0].any(-1), is_data)


@pytest.mark.parametrize("name", DETECTORS)
def test_any_detector_serves_and_is_the_same_as_outside(name):
    batch = ubp.SlotLink(ubp.OneRing(16, 4), flat={"vectors": 6, "modulation": 4}).draw(2, 4.0)
    detector = preset(name, 4)
    plan = ubp.select_beams(batch.covariance())[:, None]
    alone = detector(batch.layout.at_data(batch.y), batch.h[:, 0], batch.n0[:, None], plan)
    inside = receiver_of(("TrueChannel", {}), detector=detector)(
        batch.y, batch.layout, batch.n0, covariance=batch.covariance(), genie=batch
    )
    assert torch.allclose(batch.layout.at_data(inside.llr), alone, rtol=0.02, atol=0.02)


def test_a_decoder_inside_lowers_the_errors_and_needs_a_code(joint):
    pytest.importorskip("sionna")
    turbo = ubp.load_receiver("layered_turbo").requires_grad_(False)
    for slot in ({"pusch": {"prbs": 2}}, {"flat": {"modulation": 4, "code": {"rate": 0.5}}}):
        batch = ubp.SlotLink(ubp.Kronecker(8, 4, 0.5, 0.5), **slot).draw(6, 5.0)
        without, with_it = (each(batch.y, batch.layout, batch.n0) for each in (joint, turbo))
        errors = [
            ((batch.layout.at_data(o.llr) > 0) != batch.bits).sum() for o in (without, with_it)
        ]
        assert mse(with_it.h, batch.h) < mse(without.h, batch.h) and errors[1] < 0.8 * errors[0]
    with pytest.raises(ubp.UsageError, match="layout has no code"):
        turbo(Y, LAYOUT, N0)


def test_the_pytorch_path_agrees_with_the_kernels(joint):
    by_torch = ubp.load_receiver("layered_joint", backend="torch")(Y, LAYOUT, N0)
    assert torch.allclose(by_torch.llr, joint(Y, LAYOUT, N0).llr, rtol=0.02, atol=0.05)
    assert by_torch.llr.requires_grad


def test_a_saved_receiver_needs_no_other_file(tmp_path):
    detector = ubp.load_detector(EP, 4)
    detector.layers[1].damping.set(0.123)
    detector.save(tmp_path / "detector")
    receiver = receiver_of(
        ("Wiener", {"layers": 2, "network": 2}), detector=str(tmp_path / "detector")
    )
    receiver.save(tmp_path / "receiver")
    with pytest.raises(ubp.UsageError, match="is a detector"):
        ubp.load_receiver(tmp_path / "detector")
    with pytest.raises(ubp.UsageError, match="is a receiver"):
        ubp.load_detector(tmp_path / "receiver")
    (tmp_path / "detector" / "weights.json").unlink()
    again = ubp.load_receiver(tmp_path / "receiver")
    assert again.layer_values()["detector.ep.1.damping"] == {3: pytest.approx(0.123)}
    assert torch.equal(again(Y, LAYOUT, N0).llr, receiver(Y, LAYOUT, N0).llr)


def test_a_shipped_detector_is_saved_by_its_name(joint, tmp_path):
    """A later release may change it, and the receiver must still open."""
    joint.save(tmp_path)
    assert ubp.load_receiver(tmp_path).description["stages"]["last"]["detector"] == "layered_search"


def test_a_detector_that_a_stand_in_keeps_from_learning_gets_a_warning():
    stages = {"last": {"detector": EP | {"learn": ["damping"]}}}
    receiver = ubp.load_receiver({"preset": "layered_joint", "stages": stages}).train()
    with pytest.warns(ubp.DetectorWarning, match="does not learn"):
        receiver(Y, LAYOUT, N0)


def test_shipped_weights_stay_with_another_detector_and_with_nothing_else(joint):
    stages = {"last": {"detector": "ep"}}
    other = weights.values_of(ubp.load_receiver({"preset": "layered_joint", "stages": stages}))
    untrained = ubp.load_receiver({"preset": "layered_joint", "pretrained": False})
    assert weights.values_of(joint).items() <= other.items()
    assert joint.layer_values() != untrained.layer_values()
    stages = {name: {"most_doppler_hz": 1600} for name in ("pilots", "white_pilots", "data")}
    wider = ubp.load_receiver({"preset": "layered_joint", "stages": stages})
    assert weights.values_of(wider) == weights.values_of(joint)
    with pytest.raises(ubp.UsageError, match="pretrained=false"):
        ubp.load_receiver({"preset": "layered_joint", "stages": {"data": {"layers": 7}}})


@pytest.mark.parametrize("name", ["layered_joint", "layered_turbo"])
def test_shipped_weights_never_saw_a_tapped_delay_line(name):
    channels = {each["channel"] for each in ubp.load_receiver(name).trained_for}
    assert "UMi" in channels and "Tdl" not in channels


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"y": Y[:, :, :20]}, r"y must be \[..., 14, 24, antennas\]"),
        ({"y": Y.transpose(1, 2)}, "shapes do not fit"),
        ({"y": Y.real}, "complex64"),
        ({"y": Y * math.nan}, "y contains NaN"),
        ({"layout": H}, "is a SlotLayout"),
        ({"n0": -1.0}, "cannot be negative"),
        ({"n0": math.inf}, "n0 contains NaN or Inf"),
        ({"n0": torch.ones(4)}, "one for each slot"),
        ({"n0": torch.ones(3, 4)}, "one for each slot"),
        ({"covariance": torch.eye(3)}, r"here \[3, 2, 4, 4\]"),
        ({"covariance": -torch.eye(4)}, "positive semidefinite"),
        ({"covariance": torch.ones(4, 4).triu()}, "Hermitian"),
        ({"covariance": torch.eye(4) / 0}, "covariance contains NaN"),
    ],
)
def test_a_bad_call_is_refused_by_its_cause(joint, changes, cause):
    with pytest.raises(ubp.UsageError, match=cause):
        joint(**{"y": Y, "layout": LAYOUT, "n0": N0, **changes})


@pytest.mark.parametrize("name", ["true_search", "lmmse_search"])
def test_yardsticks_exist_in_simulation_only(name):
    with pytest.raises(ubp.UsageError, match="simulation only"):
        ubp.load_receiver(name)(Y, LAYOUT, N0)


WIENER, DETECT = {"family": "Wiener"}, {"family": "Detect", "detector": "mmse"}


@pytest.mark.parametrize(
    ("source", "cause"),
    [
        ("layered", "is a detector"),
        (ubp.load_receiver("ls_mmse"), "built already"),
        ("joint", "unknown receiver 'joint'.*layered_joint"),
        ({"stages": {"a": DETECT}}, "needs a channel"),
        ({"stages": {"a": WIENER}}, "last stage"),
        ({"stages": {"a": {"family": "Ep"}}}, "unknown family 'Ep'; valid: .*Wiener"),
        ({"stages": {"a": WIENER, "b": {"family": "Decode"}, "c": DETECT}}, "right after"),
        ({"stages": {"a": WIENER, "b": DETECT | {"layers": 2}}}, "one layer"),
        ({"stages": {"a": WIENER | {"windw": 2}, "b": DETECT}}, "valid: .*window"),
        ({"stages": {"a": WIENER, "b": DETECT | {"detector": "bound"}}}, "simulation only"),
        ({"stages": {"a": WIENER, "b": DETECT}, "universal": True}, "key of a receiver"),
        ({"stages": {"a": WIENER, "b": DETECT}, "fallback": "mmse"}, "valid: ls_irc, ls_mmse"),
    ],
)
def test_a_bad_description_is_refused_by_its_cause(source, cause):
    with pytest.raises(ubp.UsageError, match=cause):
        ubp.load_receiver(source)
