"""The kernels with a vector in each lane, against the PyTorch definitions and each other."""

import numpy as np
import pytest
import torch
from support import assert_llrs_are_its_own, double, scramble, stack

import unfolded_bp as ubp
from unfolded_bp.detectors import by_kernels
from unfolded_bp.kernels import activation
from unfolded_bp.kernels.vector import across, memory, runtime

# Antennas, users, bits, dB and vectors a channel. The last two need the most room.
LINKS = [(4, 2, 4, 4, 1), (1, 1, 8, 20, 1), (4, 4, 4, 8, 1), (5, 3, 6, 10, 3), (3, 7, 2, 6, 20)]
LINKS += [(16, 8, 4, -2, 1), (25, 12, 8, 12, 1), (17, 16, 8, 18, 1)]
FIRST = {"paths": 5, "order": "users", "margin": 8, "settle_below": -1, "most_misfit": 0}
STACKS = {
    "mmse": [("MmseBp", 1, {"scope": "array"})],
    "ep": [("Ep", 4, {"gain": 0.6, "floor": 0.1, "least_site": 1.0, "witness": 2})],
    "searches": [("ListSearch", 1, FIRST), ("Ep", 2, {}), ("ListSearch", 1, {"guide": 0.2})],
    "skips": [
        ("ListSearch", 1, FIRST | {"skip_above": 0.15}),
        ("Ep", 2, {}),
        ("ListSearch", 1, {}),
    ],
    "ends_with_ep": [("ListSearch", 1, FIRST), ("Ep", 2, {})],
    "handed_over": [("ListSearch", 1, FIRST), ("ListSearch", 1, {"paths": 40})],
}


def draw(antennas, users, bits, snr_db, vectors, drops=75):
    batch = ubp.Link(ubp.Rayleigh(antennas, users), bits, vectors).draw(drops // vectors, snr_db)
    noise = torch.randn(batch.bits.shape, generator=torch.Generator().manual_seed(0))
    return batch, 2 * batch.bits.float() - 1 + 2**0.5 * noise


@pytest.fixture
def by_lane(monkeypatch):
    """Whether each call was taken by these kernels."""
    taken, run = [], by_kernels._by_lane

    def watched(*arguments):
        taken.append((found := run(*arguments)) is not None)
        return found

    monkeypatch.setattr(by_kernels, "_by_lane", watched)
    return taken


@pytest.mark.parametrize("name", STACKS)
@torch.no_grad()
def test_they_equal_the_definition(name, by_lane):
    links = LINKS if name in ("mmse", "ep") else LINKS[:-1]
    for seed, link in enumerate(links):
        batch, given = draw(*link)
        detector = scramble(stack(*STACKS[name], bits=link[2]), seed)
        for prior in (None, given)[: 1 + detector.takes_prior]:
            detector.backend = "fused"
            found = detector.detect(batch.y, batch.h, batch.n0, prior=prior)
            assert by_lane.pop()
            detector.backend, exact = "torch", double(batch.y, batch.h, batch.n0)
            expected = detector.detect(*exact, prior=prior)
            if detector.searches:
                assert torch.equal(found.searches, expected.searches)
                assert_llrs_are_its_own(found.llr, detector, *exact, prior, rtol=3e-3, atol=3e-3)
            else:
                torch.testing.assert_close(found.llr, expected.llr.float(), rtol=3e-3, atol=3e-3)


@pytest.mark.parametrize("name", ["mmse", "ep", "layered_search"])
@torch.no_grad()
def test_the_kernels_for_large_systems_agree_with_them(name, monkeypatch, by_lane):
    """With a faint user, an idle one and a dead antenna, and with a calibration."""
    batch, detector = draw(9, 6, 4, 3, 1)[0], ubp.load_detector(name, 4, backend="fused")
    gains = torch.tensor([1, 0, 1e-2, 0.1, 1, 1]) * (torch.arange(9) != 4)[:, None]
    y, h = batch.y + batch.x @ (batch.h[:, 0] * (gains - 1)).mT, batch.h * gains
    found = detector(y, h, batch.n0)
    monkeypatch.setattr(by_kernels, "_is_small", lambda *_: False)
    torch.testing.assert_close(found, detector(y, h, batch.n0), rtol=5e-3, atol=5e-3)
    assert by_lane == [True]


@pytest.mark.parametrize("name", ["mmse", "ep", "layered_search"])
@torch.no_grad()
def test_llrs_depend_neither_on_the_other_lanes_nor_on_the_threads_nor_on_the_units(name):
    batch, detector = draw(4, 4, 4, 8, 1, drops=20_003)[0], ubp.load_detector(name, 4)
    units = torch.tensor([1, 1e-12, 1e12]).repeat(6668)[:20_003, None]
    given = batch.y * units[..., None], batch.h * units[..., None, None], batch.n0 * units**2
    order, before = torch.randperm(20_003, generator=torch.Generator()), torch.get_num_threads()
    try:
        torch.set_num_threads(1)
        whole = detector(*given)
        torch.set_num_threads(3)
        assert torch.equal(detector(*(each[order] for each in given)), whole[order])
    finally:
        torch.set_num_threads(before)
    assert torch.equal(detector(*(each[7:8] for each in given)), whole[7:8])
    assert_llrs_are_its_own(whole, detector, batch.y, batch.h, batch.n0, rtol=1e-2, atol=1e-2)


@pytest.mark.parametrize("place", [0, 17, 36])
@pytest.mark.parametrize("wrong", ["y", "h", "n0", "prior", "negative"])
@torch.no_grad()
def test_a_bad_number_in_any_lane_is_named(wrong, place):
    batch, prior = draw(4, 2, 4, 4, 1, drops=37)
    given = {"y": batch.y, "h": batch.h, "n0": batch.n0.clone(), "prior": prior}
    given.get(wrong, given["n0"])[place].view(-1)[-1] = -1 if wrong == "negative" else torch.nan
    with pytest.raises(ubp.UsageError, match=f"^{wrong} contains NaN|be {wrong}"):
        ubp.load_detector("ep", 4, backend="fused")(**given)


def test_transposing_sorting_and_the_rough_exponential_agree_with_numpy():
    @runtime.kernel
    def work(turned, keys, powers, source, starts):
        across.turn(turned, starts, 0, source, starts, 3, 11)
        across.sort(keys, 0)
        across.sort(keys, 256)
        across.keep_least(keys, 256)
        for at in range(0, len(powers), 16):
            memory.store(activation.rough_exp2(memory.load(powers, at)), powers, at)

    source = np.random.default_rng(0).random(512, np.float32)
    exponents = np.linspace(-140, 20, 4096, dtype=np.float32)
    turned, keys, powers = np.ones((16, 16), np.float32), source.copy(), exponents.copy()
    work(turned, keys, powers, source, np.arange(0, 256, 16))
    assert np.array_equal(turned[:11], source[3:259].reshape(16, 16).T[:11])
    assert not turned[11:].any()
    assert np.array_equal(keys[:256].reshape(16, 16), np.sort(source.reshape(32, 16), 0)[:16])
    np.testing.assert_allclose(powers[exponents > -125], 2.0 ** exponents[exponents > -125], 1.1e-4)
    assert not powers[exponents < -126.5].any()
