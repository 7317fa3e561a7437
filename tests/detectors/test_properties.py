"""What must not harm a detector, for every preset on both back ends. `bound` is no detector."""

import warnings
from functools import cache

import pytest
import torch
from sionna.phy.fec.ldpc import LDPC5GDecoder, LDPC5GEncoder
from support import FUSED, PRESETS, double, preset

import unfolded_bp as ubp
from unfolded_bp.channels.source import complex_normal
from unfolded_bp.training.loss import cross_entropy

CASES = [(name, "torch") for name in PRESETS] + [(name, "fused") for name in FUSED]
EVERY_CASE = pytest.mark.parametrize(("name", "backend"), CASES)
ON_PLANS = ("layered", "layered_learned", "mf_bp", "mmse_bp", "mmse_obf")
SMALL = ubp.Link(ubp.Rayleigh(8, 6), "16qam"), 6.0, 300
BEAMS = ubp.Link(ubp.OneRing(48, 20)), -8.0, 150
# By the first word of a change: the presets that are not meant to bear it, and why.
EXEMPT = {
    "strong": {
        **dict.fromkeys(ON_PLANS, "the paper has power control, and leaves users out of filters"),
        **dict.fromkeys(("amp", "oampnet2", "oampnet2_kronecker"), "one variance serves all users"),
        "gepnet": "its network was trained on equal powers",
    },
    "faint": {
        **dict.fromkeys(("amp", "oampnet2", "oampnet2_kronecker"), "one variance serves all users"),
        **dict.fromkeys(ON_PLANS, "a user takes a place in a group, however faint it is"),
        "zf": "it nulls a user, however faint it is",
    },
}


@pytest.fixture(autouse=True)
def no_gradients():
    with torch.no_grad():
        yield


def scores(llr, bits):
    assert llr.isfinite().all()
    return int(((llr > 0) != bits).sum()), float(cross_entropy(llr, bits).sum())


def changes(batch):
    """Each change's (y, h, n0), and where the batch's own users then are."""
    y, h, n0, generator = batch.y, batch.h, batch.n0, torch.Generator().manual_seed(1)
    drops, _, antennas, users = h.shape
    own, order = torch.arange(users), torch.randperm(users, generator=generator)
    yield "order", (y, h[..., order], n0), order.argsort()
    for gain in (1e-9, 3e7j, -0.6 + 0.8j):
        yield f"gain of {gain}", (gain * y, gain * h, abs(gain) ** 2 * n0), own

    more = max(2, users // 2) if antennas > users + users // 2 else antennas - users
    idle = torch.zeros(drops, 1, antennas, more)
    yield "idle users first", (y, torch.cat((idle, h), -1), n0), own + more
    faint = complex_normal(generator, *idle.shape) * (0.05 * n0 / antennas).sqrt()[..., None, None]
    heard = y + batch.x[..., :more].roll(1, 0) @ faint[:, 0].mT
    yield "faint users", (heard, torch.cat((h, faint), -1), n0), own

    deaf = torch.cat((h, torch.zeros(drops, 1, 8, users)), -2)
    noise = n0.sqrt()[..., None] * complex_normal(generator, drops, 1, 8)
    for what, tail in (("silence", 0 * noise), ("noise", noise)):
        yield f"dead antennas with {what}", (torch.cat((y, tail), -1), deaf, n0), own

    for decibels in (20, 45, 70):
        gains = torch.ones(users).index_fill(0, own[1:2], 10 ** (decibels / 20))
        loud = y + (batch.x * (gains - 1)) @ h[:, 0].mT
        yield f"strong user, by {decibels} dB", (loud, h * gains, n0), own


@EVERY_CASE
def test_what_adds_no_interference_adds_no_errors(name, backend):
    on_beams = name in (*ON_PLANS, "layered_plus", "oampnet2", "amp")
    link, snr_db, drops = BEAMS if on_beams else SMALL
    batch, bits = link.draw(drops, snr_db, seed=4), link.constellation.bits_per_symbol
    detector = preset(name, bits, backend=backend)
    errors, entropy = scores(detector(batch.y, batch.h, batch.n0), batch.bits)
    assert errors > 20
    harmed = {}
    for change, arguments, own in changes(batch):
        found = scores(detector(*arguments)[..., own, :], batch.bits)
        is_harmed = found[0] > 1.2 * errors + 5 or found[1] > 1.25 * entropy
        if is_harmed and name not in EXEMPT.get(change.split()[0], {}):
            harmed[change] = found
    assert not harmed, (errors, entropy)


@pytest.mark.parametrize("name", PRESETS)
def test_a_preset_warns_of_a_strong_user_if_and_only_if_it_needs_equal_powers(name):
    batch = ubp.Link(ubp.OneRing(48, 20), "16qam").draw(8, 0.0)
    arguments = next(given for change, given, _ in changes(batch) if "20 dB" in change)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        preset(name, 4)(*arguments)
    assert any("equal power" in str(each.message) for each in said) == (name in EXEMPT["strong"])


@EVERY_CASE
@pytest.mark.parametrize("bits", [2, 4, 8])
def test_a_lone_user_at_high_snr_is_detected_without_error(name, backend, bits):
    if name == "gepnet" and bits != 4:
        return pytest.skip("its weights fit 16-QAM only")
    for antennas in (1, 2, 16):
        batch = ubp.Link(ubp.Rayleigh(antennas, 1), bits).draw(50, 70.0, seed=2)
        llr = preset(name, bits, backend=backend)(batch.y, batch.h, batch.n0)
        assert scores(llr, batch.bits)[0] == 0, antennas


@pytest.mark.parametrize("name", PRESETS)
@pytest.mark.parametrize(
    "link",
    [
        ubp.Link(ubp.OneRing(12, 12), "16qam"),
        ubp.Link(ubp.Kronecker(12, 6, 0.99, 0.99), "256qam"),
        ubp.Link(ubp.Kronecker(8, 8, 0.98, 0.98)),
    ],
    ids=["square", "correlated 256qam", "both"],
)
def test_kernels_and_both_precisions_make_about_the_same_errors(name, link):
    bits = link.constellation.bits_per_symbol
    layers = preset(name, bits, backend="torch")
    kernels = [preset(name, bits, backend="fused")] if name in FUSED else []
    for snr_db in (-15, 5, 20, 33, 38, 45, 60):
        batch = link.draw(30 if layers.searches or name == "gepnet" else 120, snr_db, seed=6)
        arguments = batch.y, batch.h, batch.n0
        expected = scores(layers(*double(*arguments)), batch.bits)[0]
        for detector in (layers, *kernels):
            llr = detector(*arguments)
            assert llr.dtype == torch.float32
            found = scores(llr, batch.bits)[0]
            assert abs(found - expected) <= 0.1 * expected + 6, (snr_db, detector.backend)


CODED = {  # with a new channel for every vector, at a block error rate near 0.15
    "4x4": (ubp.Link(ubp.Rayleigh(4, 4), "16qam"), 6.0),
    "16x12": (ubp.Link(ubp.Rayleigh(16, 12)), -8.6),
}


@cache
def coded_case(setting, blocks=120, length=288):
    link, snr_db = CODED[setting]
    users, bits = link.source.users, link.constellation.bits_per_symbol
    encoder = LDPC5GEncoder(length // 2, length, bits)
    message = torch.rand(blocks, length // 2, generator=torch.Generator().manual_seed(0)).round()
    x = link.constellation.modulate(encoder(message).reshape(-1, 1, users, bits))
    batch = link.draw(len(x), snr_db, seed=8)
    y = batch.y + (x - batch.x) @ batch.h[:, 0].mT
    return (y, batch.h, batch.n0), LDPC5GDecoder(encoder, num_iter=12), message


@cache
def block_errors(setting, name, backend, told=1.0):
    (y, h, n0), decoder, message = coded_case(setting)
    detector = preset(name, CODED[setting][0].constellation.bits_per_symbol, backend=backend)
    llr = detector(y, h, told * n0)
    assert llr.isfinite().all()
    return int((decoder(llr.reshape(len(message), -1)) != message).any(-1).sum())


@pytest.mark.parametrize("setting", CODED)
def test_ml_is_behind_no_other_detector_in_block_errors(setting):
    others = {name: block_errors(setting, name, "auto") for name in PRESETS if name != "ml"}
    best = min(others.values())
    assert 10 < best < 60
    for backend in ("torch", "fused"):
        assert block_errors(setting, "ml", backend) <= 1.15 * best + 3, others


@pytest.mark.parametrize("setting", CODED)
@pytest.mark.parametrize("backend", ["torch", "fused"])
def test_an_n0_10_db_too_small_costs_layered_search_no_more_than_kbest(setting, backend):
    ours, theirs = (
        block_errors(setting, name, backend, 0.1) - block_errors(setting, name, backend)
        for name in ("layered_search", "kbest")
    )
    assert ours <= theirs > 10
