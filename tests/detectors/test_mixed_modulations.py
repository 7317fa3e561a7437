"""Detectors with a modulation for each user, against sums and loops over each user's own points."""

import itertools

import numpy as np
import pytest
import torch

import unfolded_bp as ubp

BACKENDS = ["torch", "fused"]


def labelled(bits):
    labels = torch.tensor(list(itertools.product((0, 1), repeat=bits)))
    return labels.bool(), ubp.Constellation(bits).modulate(labels)


def send(bits, snr_db, antennas=4, vectors=20):
    draw = {"generator": torch.Generator().manual_seed(1)}
    sent = torch.rand(vectors, len(bits), max(bits), **draw) < 0.5
    sent &= torch.arange(max(bits)) < torch.tensor(bits)[:, None]
    x = torch.stack([ubp.Constellation(b).modulate(sent[:, m, :b]) for m, b in enumerate(bits)], 1)
    h, n0 = torch.randn(vectors, antennas, len(bits), dtype=x.dtype, **draw), 10 ** (-snr_db / 10)
    y = (h * x[:, None]).sum(-1) + n0**0.5 * torch.randn(vectors, antennas, dtype=x.dtype, **draw)
    return y, h, n0, sent


def llrs_of(logits, labels, room):
    llr = [logits[..., bit].logsumexp(-1) - logits[..., ~bit].logsumexp(-1) for bit in labels.T]
    return torch.nn.functional.pad(torch.stack(llr, -1), (0, room - len(llr)))


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("bits", [[2, 4], [6, 2, 4], [8, 2], [4, 8]], ids=str)
@pytest.mark.parametrize("prior_size", [0, 1])
def test_a_list_of_every_candidate_gives_the_exact_extrinsic_llrs(bits, backend, prior_size):
    y, h, n0, sent = send(bits, 3)
    prior = prior_size * torch.randn(sent.shape, generator=torch.Generator().manual_seed(0))
    choices = torch.cartesian_prod(*(torch.arange(2**b) for b in bits))
    own = [[each[choices[:, m]] for each in labelled(b)] for m, b in enumerate(bits)]
    x = torch.stack([points for _, points in own])
    logits = -(y[..., None] - h @ x).abs().square().sum(1) / n0
    for m, (labels, _) in enumerate(own):
        logits += prior[:, m, : bits[m]] @ labels.T.float()
    expected = torch.stack([llrs_of(logits, labels, max(bits)) for labels, _ in own], 1)
    expected -= prior * (expected != 0)
    changes = {"stages": {"search": {"paths": 4096, "decision": "soft"}}}
    detector = ubp.load_detector({"preset": "kbest", **changes}, bits, backend=backend)
    found = detector(y, h, n0, prior=prior if prior_size else None)
    assert torch.allclose(found.clamp(-30, 30), expected.clamp(-30, 30), rtol=0.01, atol=0.02)


@pytest.mark.parametrize("backend", BACKENDS)
def test_mmse_gives_each_user_the_llrs_of_its_own_modulation(backend):
    y, h, n0, _ = send(bits := [6, 2, 4], 8)
    found = ubp.load_detector("mmse", bits, backend=backend)(y, h, n0)
    for m, own in enumerate(bits):
        alike = ubp.load_detector("mmse", own)(y, h, n0)
        assert torch.allclose(found[:, m, :own], alike[:, m], rtol=1e-3, atol=1e-3)
        assert not found[:, m, own:].any()


def plain_ep(y, h, n0, levels, layers, new_weight):
    """The cavities' means and variances, where unknown i takes one of `levels[i]`."""
    h, y = np.block([[h.real, -h.imag], [h.imag, h.real]]), np.concatenate([y.real, y.imag])
    lam, gam = np.full(len(levels), 2.0), np.zeros(len(levels))
    for _ in range(layers):
        sigma = np.linalg.inv(h.T @ h / (n0 / 2) + np.diag(lam))
        mu, s = sigma @ (h.T @ y / (n0 / 2) + gam), np.diag(sigma)
        variance = s / (1 - s * lam)
        centre = variance * (mu / s - gam)
        for i, a in enumerate(levels):
            weights = np.exp(-((a - centre[i]) ** 2) / (2 * variance[i]))
            mean = np.average(a, weights=weights)
            spread = np.average((a - mean) ** 2, weights=weights)
            if (new := 1 / spread - 1 / variance[i]) > 1e-3 / variance[i]:
                lam[i] += new_weight * (new - lam[i])
                gam[i] += new_weight * (mean / spread - centre[i] / variance[i] - gam[i])
    return centre, variance


@pytest.mark.parametrize("backend", BACKENDS)
def test_ep_is_the_loop_over_each_users_own_levels(backend):
    y, h, n0, _ = send(bits := [6, 2, 4], 0, vectors=6)
    stages = {"ep": {"family": "Ep", "layers": 4, "damping": 0.6}}
    found = ubp.load_detector({"stages": stages}, bits, backend=backend)(y, h, n0)
    levels = [np.unique(labelled(b)[1].real.numpy()).astype(float) for b in bits * 2]
    for t, m in itertools.product(range(6), range(3)):
        centre, variance = plain_ep(y[t].numpy(), h[t].numpy(), n0, levels, 4, 0.4)
        labels, points = labelled(bits[m])
        logits = -((points.real - centre[m]) ** 2) / (2 * variance[m])
        logits -= (points.imag - centre[3 + m]) ** 2 / (2 * variance[3 + m])
        assert torch.allclose(found[t, m], llrs_of(logits, labels, 6), rtol=0.01, atol=0.01)


@pytest.mark.parametrize("backend", BACKENDS)
@pytest.mark.parametrize("name", ["mmse", "ep", "layered_search", "kbest", "ml"])
@pytest.mark.parametrize("snr_db", [35, 55, 120])
def test_no_errors_at_a_high_snr_and_nothing_of_an_idle_user(name, backend, snr_db):
    y, h, n0, sent = send(bits := [2, 8, 4, 6], snr_db, antennas=6)
    detector = ubp.load_detector(name, [*bits, 2], backend=backend).requires_grad_(False)
    llr = detector(y, torch.nn.functional.pad(h, (0, 1)), n0)
    assert torch.equal(llr[:, :4] > 0, sent) and llr[:, 4].abs().max() < 1e-2


def test_layered_search_is_as_good_as_its_llrs_say_and_better_than_mmse():
    y, h, n0, sent = send(bits := [2, 2, 4, 4, 6, 6], 14, antennas=6, vectors=3000)
    found, linear = (
        ubp.load_detector(name, bits).requires_grad_(False)(y, h, n0)
        for name in ("layered_search", "mmse")
    )
    errors = int(((found > 0) != sent).sum())
    assert errors < 0.6 * ((linear > 0) != sent).sum()
    assert float((-found[found != 0].abs()).sigmoid().sum()) == pytest.approx(errors, rel=0.25)


def test_a_trace_and_a_saved_file_keep_the_modulations(tmp_path):
    y, h, n0, sent = send(bits := [2, 6], 40)
    ubp.load_detector("ep", np.array(bits)).save(tmp_path)
    last = ubp.load_detector(tmp_path).trace(y, h, n0)[-1]
    assert torch.equal(last.llr > 0, sent)
    assert torch.allclose((h * last.mean[:, None]).sum(-1), y, atol=0.05)


def test_what_cannot_be_mixed_is_refused():
    y, h, n0, _ = send([2, 4], 10)
    with pytest.raises(ubp.UsageError, match=r"layered needs one modulation .* qpsk \+ 16qam"):
        ubp.load_detector("layered", [2, 4])
    with pytest.raises(ubp.UsageError, match="3 values, and h has 2 users"):
        ubp.load_detector("ep", [2, 4, 4])(y, h, n0)
    with pytest.raises(ubp.UsageError, match="unknown bits_per_symbol 5"):
        ubp.load_detector("ep", [2, 5])
    mixed, link = ubp.load_detector("ep", [2, 4]), ubp.Link(ubp.Rayleigh(4, 2), "16qam")
    with pytest.raises(ubp.UsageError, match=r"built for qpsk \+ 16qam"):
        ubp.evaluate(link, mixed, 0)
    with pytest.raises(ubp.UsageError, match="ask for bits"):
        ubp.SionnaDetector(mixed, output="symbol")(y, h, torch.eye(4))
