"""The call's conventions, over every detector and both back ends."""

import pytest
import torch
from conftest import finish
from support import DETECTORS, FUSED, double, preset, sample

import unfolded_bp as ubp
from unfolded_bp.beams import BeamRule
from unfolded_bp.channels.source import complex_normal
from unfolded_bp.training.loss import cross_entropy

CASES = [(name, "torch") for name in DETECTORS] + [(name, "fused") for name in FUSED]


@pytest.fixture(params=CASES, ids="-".join)
def detector(request):
    with torch.no_grad():
        yield preset(request.param[0], backend=request.param[1])


def close(found, expected):
    torch.testing.assert_close(found, expected, rtol=2e-2, atol=2e-2)


def test_leading_dimensions_broadcast(detector):
    batch = sample(snr_db=-2.0, drops=2, vectors=3)
    llr = detector(batch.y, batch.h, batch.n0, batch.plan)
    assert llr.shape == (2, 3, 10, 2)
    assert llr.dtype == torch.float32
    for d, t in ((0, 1), (1, 2)):
        one = detector(batch.y[d, t], batch.h[d, 0], float(batch.n0[d, 0]), batch.plan[d, 0])
        close(llr[d, t], one)
    vectors_first = detector(
        batch.y.transpose(0, 1), batch.h[:, 0], batch.n0[:, 0], batch.plan[:, 0]
    )
    close(vectors_first.transpose(0, 1), llr)
    close(detector(batch.y, batch.h, batch.n0.expand(2, 3), batch.plan), llr)


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_scale_changes_no_decision(detector, scale):
    batch = sample(64, 48, snr_db=-4.0, drops=4, vectors=2)
    llr = detector(batch.y, batch.h, batch.n0, batch.plan)
    scaled = detector(batch.y * scale, batch.h * scale, batch.n0 * scale**2, batch.plan)
    assert torch.equal(scaled > 0, llr > 0)
    close(scaled, llr)


def test_llrs_follow_the_sign_of_y_and_the_users_order_and_ignore_a_common_phase(detector):
    batch = sample(snr_db=-2.0)
    y, h, n0 = batch.y, batch.h, batch.n0
    llr, order = detector(y, h, n0), torch.randperm(10, generator=torch.Generator())
    if detector.name != "gepnet":  # a network need not be odd
        close(detector(-y, h, n0), -llr)
    close(detector(y * 1j, h * 1j, n0), llr)
    close(detector(y, h[..., order], n0), llr[..., order, :])


@pytest.mark.parametrize("bits", [2, 4, 6, 8])
def test_an_easy_channel_is_detected_without_error(detector, bits):
    detector = preset(detector.name, bits, backend=detector.backend)
    if detector.name == "amp" and bits > 2:
        pytest.skip("AMP takes all users to be equally strong")
    batch = ubp.Link(ubp.OneRing(64, 2, 5), ubp.Constellation(bits), 4).draw(3, 30.0)
    assert torch.equal(detector(*batch.arguments(detector)) > 0, batch.bits)


def hard_inputs(seed):
    generator = torch.Generator().manual_seed(seed)

    n0 = torch.tensor([0.0, 1e-8, 1e-3, 1.0, 1e3])[:, None]

    def through(h):
        x = complex_normal(generator, len(h), h.shape[-1], 1).sgn()
        noise = n0.sqrt()[..., None] * complex_normal(generator, len(n0), *h.shape[:2])
        return (h @ x)[..., 0] + noise, h, n0

    h = sample(32, 20, drops=3, seed=seed).h[:, 0]
    twins, silent = h.clone(), h.clone()
    twins[..., 1], silent[..., 2] = twins[..., 0], 0
    crowded, lone = complex_normal(generator, 3, 8, 40), complex_normal(generator, 3, 8, 1)
    channels = {
        "plain": h,
        "twins": twins,
        "all alike": h[..., :1].expand(-1, -1, 20),
        "silent": silent,
        "no channel": 0 * h,
        "crowded": crowded,
        "one user": lone,
        "one antenna": lone.mT,
    }
    return [(name, through(channel)) for name, channel in channels.items()]


@pytest.mark.parametrize("bits", [2, 8])
def test_hard_inputs_give_finite_llrs(detector, bits):
    detector = preset(detector.name, bits, backend=detector.backend)
    for name, arguments in hard_inputs(seed=bits):
        if detector.name == "zf" and name in ("crowded", "one antenna"):
            with pytest.raises(ubp.UsageError, match="cannot separate"):
                detector(*arguments)
        else:
            assert detector(*arguments).isfinite().all(), name


def test_a_user_without_energy_gets_no_evidence(detector):
    batch = sample(snr_db=0.0)
    h = batch.h * (torch.arange(10) != 3)
    if detector.name != "gepnet":  # its network has a bias
        assert detector(batch.y, h, batch.n0)[..., 3, :].abs().max() < 1e-3
    assert detector(batch.y, h, batch.n0)[..., 4, :].abs().max() > 1


@pytest.mark.parametrize(("drops", "vectors"), [(0, 3), (2, 0)])
def test_an_empty_batch_gives_empty_llrs(detector, drops, vectors):
    batch = sample()
    llr = detector(batch.y[:drops, :vectors], batch.h[:drops], 0.1)
    assert llr.shape == (drops, vectors, 10, 2)


def test_views_are_read_as_their_values_and_left_alone(detector):
    batch = sample(snr_db=-2.0)
    y = batch.y.conj().resolve_conj().repeat_interleave(2, -1)[..., ::2].conj()
    h = batch.h.mH.resolve_conj().contiguous().mH
    assert y.is_conj() and h.is_conj() and not h.is_contiguous()
    close(detector(y, h, batch.n0), detector(batch.y, batch.h, batch.n0))
    assert torch.equal(y, batch.y) and torch.equal(h, batch.h)


def test_bad_arguments_name_their_cause(detector):
    batch = sample()
    y, h, n0 = batch.y, batch.h, batch.n0
    spoilt = h.clone()
    spoilt[5, 0, 3, 2] = torch.inf
    mistakes = {
        "y contains NaN": (y * torch.nan, h, n0),
        "h contains NaN or Inf": (y, spoilt, n0),
        "n0 contains NaN": (y, h, torch.nan),
        "cannot be negative": (y, h, -0.1),
        "must be real": (y, h, 1j),
        "shapes do not fit": (y, h.mT, n0),
        "do not broadcast": (y[:4], h, n0),
        "h must be a complex": (y, h.real, n0),
        "y must be a complex.*list": (y.tolist(), h, n0),
        "give a prior as prior=": (y, h, n0, batch.bits.float()),
    }
    if detector.uses_plan:
        other = BeamRule().from_powers(sample(32, 20).drops.beam_powers)[:, None]
        mistakes["plan is not for 16 antennas"] = (y, h, n0, other)
    for message, arguments in mistakes.items():
        with pytest.raises(ubp.UsageError, match=message):
            detector(*arguments)


@pytest.mark.parametrize("name", DETECTORS)
def test_double_precision_and_the_trace_agree_with_the_call(name):
    detector, batch = preset(name), sample(snr_db=-2.0)
    with torch.no_grad():
        llr = detector(*batch.arguments(detector))
        trace = detector.trace(*double(*batch.arguments(detector)))
    assert len(trace) == len(detector.layers)
    assert trace[-1].llr.dtype == torch.float64
    close(trace[-1].llr.float(), llr)
    assert torch.equal(trace[-1].mean.real < 0, trace[-1].llr[..., 0] > 0)


# amp's variance is that of i.i.d. channels, and gepnet's network was trained for 8 x 8.
@pytest.mark.parametrize("name", sorted({*DETECTORS} - {"amp", "gepnet"}))
@pytest.mark.parametrize(("bits", "users", "snrs"), [(2, 48, (-11, -7, -3)), (4, 32, (-4, 0, 3))])
@torch.no_grad()
def test_llrs_are_calibrated(name, bits, users, snrs):
    detector, link = (
        preset(name, bits),
        ubp.Link(ubp.OneRing(64, users), ubp.Constellation(bits), 4),
    )
    gains = []
    for snr_db in snrs:
        batch = link.draw(300, float(snr_db), seed=11)
        llr = detector(*batch.arguments(detector))
        if 1e-3 <= ((llr > 0) != batch.bits).float().mean() <= 1e-1:
            best = min(cross_entropy(c * llr, batch.bits).mean() for c in torch.logspace(-1, 1, 41))
            gains.append(1 - best / cross_entropy(llr, batch.bits).mean())
    assert max(gains) < 0.1


def test_calls_on_two_threads_print_nothing_and_touch_no_global_state(spawn, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    script = """
import sys, torch, warnings
state = lambda: (torch.get_num_threads(), torch.random.get_rng_state().tolist())
h = torch.randn(40, 64, 48, dtype=torch.cfloat)
before = state()
import unfolded_bp as ubp
warnings.simplefilter("ignore", ubp.DetectorWarning)
with torch.no_grad():
    for name in ("layered", "spectral"):
        ubp.load_detector(name)(h[..., 0], h, 0.1)
assert state() == before
assert not {"hydra", "lightning", "sionna", "matplotlib"} & set(sys.modules)
"""
    assert not finish(spawn("-c", script))
