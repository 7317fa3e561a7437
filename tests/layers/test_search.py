"""List search and priors: against exhaustive search, a plain loop, and the other back end."""

import itertools

import numpy as np
import pytest
import torch
from support import assert_llrs_are_its_own, double, sample, scramble, stack

import unfolded_bp as ubp
from unfolded_bp.training.loss import cross_entropy

BACKENDS = pytest.mark.parametrize("backend", ["torch", "fused"])
SMALL = pytest.mark.parametrize(
    ("antennas", "users", "bits", "snr_db"),
    [(4, 4, 2, 0), (2, 5, 2, 6), (3, 3, 4, 6), (2, 2, 6, 12), (2, 1, 8, 14)],
)


def draw(antennas, users, bits, snr_db, with_prior, drops=40):
    batch = ubp.Link(ubp.Kronecker(antennas, users, 0.5, 0.5), bits, 2).draw(drops, snr_db, seed=3)
    noise = torch.randn(batch.bits.shape, generator=torch.Generator().manual_seed(0))
    return batch, 2 * batch.bits.float() - 1 + 2**0.5 * noise if with_prior else None


def exhaustive(batch, prior):
    """Each bit's posterior LLR, and the bits of the likeliest vector."""
    users, width = batch.bits.shape[-2:]
    labels = torch.tensor(list(itertools.product((0.0, 1.0), repeat=users * width))).double()
    x = ubp.Constellation(width).modulate(labels.view(-1, users, width)).cdouble()
    y, h, n0 = double(batch.y, batch.h, batch.n0)
    logits = -(y.unsqueeze(-2) - x @ h.mT).abs().square().sum(-1) / n0.unsqueeze(-1)
    if prior is not None:
        logits = logits + prior.double().flatten(-2) @ labels.T
    one, zero = ((logits.unsqueeze(-1) + each.log()).logsumexp(-2) for each in (labels, 1 - labels))
    return (one - zero).float().view_as(batch.bits), labels[logits.argmax(-1)].view_as(
        batch.bits
    ) > 0


@BACKENDS
@SMALL
@pytest.mark.parametrize("with_prior", [False, True])
@torch.no_grad()
def test_searches_agree_with_exhaustive_search_on_small_systems(
    antennas, users, bits, snr_db, with_prior, backend
):
    batch, prior = draw(antennas, users, bits, snr_db, with_prior)
    (llr, likeliest), known = exhaustive(batch, prior), 0 if prior is None else prior

    def posterior(name, **stages):
        detector = ubp.load_detector({"preset": name, "stages": stages}, bits, backend=backend)
        found = detector.detect(batch.y, batch.h, batch.n0, prior=prior)
        return found.llr + known, found.searches

    # From a poor start, so that the sphere decoder has work to do.
    decided, searches = posterior("ml", start={"paths": 1})
    assert torch.equal((decided > 0)[decided.abs() > 1e-4], likeliest[decided.abs() > 1e-4])
    assert (decided.abs() > 1e-4).all() and (searches == 1).all()

    plain = {"gain": 1, "knee": 1e4}
    inside, agrees = llr.abs() < 30, (llr > 0) == likeliest
    whole_list = posterior("kbest", search={"paths": 4096, "decision": "soft", "scalars": plain})[0]
    torch.testing.assert_close(whole_list[inside], llr[inside], rtol=2e-3, atol=2e-3)
    sphere = posterior("ml", sphere={"margin": 60, "scalars": plain | {"memory": 1e-6}})[0]
    torch.testing.assert_close(sphere[inside & agrees], llr[inside & agrees], rtol=2e-3, atol=2e-3)
    for name in ("layered_search", "kbest"):
        ours, best = (cross_entropy(each, batch.bits).mean() for each in (posterior(name)[0], llr))
        assert ours < 1.05 * best, name


@BACKENDS
@pytest.mark.parametrize("size", [(4, 2, 4, 4), (3, 4, 2, 0), (2, 1, 8, 14)])
@pytest.mark.parametrize("with_prior", [False, True])
@torch.no_grad()
def test_layered_search_is_exact_for_up_to_256_candidates(size, with_prior, backend):
    batch, prior = draw(*size, with_prior)
    llr = exhaustive(batch, prior)[0]
    plain = {"short": {"scalars": {"gain": 1, "knee": 1e4}, "most_misfit": None}}
    changes = {"preset": "layered_search", "pretrained": False, "stages": plain}
    found = ubp.load_detector(changes, size[2], backend=backend).detect(
        batch.y, batch.h, batch.n0, prior=prior
    )
    posterior, inside = found.llr + (0 if prior is None else prior), llr.abs() < 30
    torch.testing.assert_close(posterior[inside], llr[inside], rtol=2e-3, atol=2e-3)
    assert not found.searches.any()


@torch.no_grad()
def test_noisy_vectors_skip_the_long_lists_and_lose_next_to_nothing():
    batch = ubp.Link(ubp.Rayleigh(16, 8), "16qam").draw(3000, -2)
    found = ubp.load_detector("layered_search", 4).detect(batch.y, batch.h, batch.n0)
    long_list = {"search": {"paths": 2048, "margin": 14, "decision": "soft"}}
    best = ubp.load_detector({"preset": "kbest", "stages": long_list}, 4)(
        batch.y, batch.h, batch.n0
    )
    assert (found.searches > 1).float().mean() < 0.002
    ours, least = (cross_entropy(each, batch.bits).mean() for each in (found.llr, best))
    assert ours < 1.02 * least


def plain_k_best(y, h, n0, levels, paths):
    """The best path, with the unknowns sorted by explicit Schur complements."""
    h, y = np.block([[h.real, -h.imag], [h.imag, h.real]]), np.concatenate([y.real, y.imag])
    gram, order = 2 * h.T @ h / n0 + 2 * np.eye(h.shape[1]), []
    left = gram.copy()
    for _ in gram:
        free = [i for i in range(len(gram)) if i not in order]
        order.append(i := min(free, key=lambda i: left[i, i] * (1 + 1e-3 * i / len(gram))))
        left = left - np.outer(left[i], left[i]) / left[i, i]
    upper = np.linalg.cholesky(gram[np.ix_(order, order)]).T
    t, kept = np.linalg.solve(upper.T, (2 * h.T @ y / n0)[order]), [(0.0, ())]
    for k in reversed(range(len(order))):
        children = [
            (cost + (t[k] - upper[k, k:] @ (a, *path)) ** 2 / 2 - a * a, (a, *path))
            for cost, path in kept
            for a in levels
        ]
        kept = sorted(children)[:paths]
    return np.array(kept[0][1])[np.argsort(order)]


@BACKENDS
def test_kbest_is_the_textbook_search(backend):
    batch, qam = draw(8, 8, 4, 8, False)[0], ubp.Constellation(4)
    detector = ubp.load_detector(
        {"preset": "kbest", "stages": {"search": {"paths": 3}}}, 4, backend=backend
    )
    x = ubp.to_planes(qam.modulate(detector(batch.y, batch.h, batch.n0) > 0)).flatten(-2)
    assert (x != ubp.to_planes(batch.x).flatten(-2)).sum() > 50
    y, h, n0 = (each.numpy() for each in double(batch.y, batch.h, batch.n0))
    for d, t in np.ndindex(40, 2):
        expected = plain_k_best(y[d, t], h[d, 0], n0[d, 0], qam.levels(x).tolist(), 3)
        np.testing.assert_allclose(x[d, t], expected, atol=1e-6)


def search(**options):
    return "ListSearch", 1, options


STACKS = {
    "pairs": [search(order="users", margin=6)],
    "ep_guides": [search(paths=2, settle_below=-2), ("Ep", 3, {}), search(paths=20, guide=0.2)],
    "ends_with_ep": [search(paths=2, settle_below=-1, misfit_weight=1), ("Ep", 3, {})],
    "gamp_guides": [("MmseBp", 1, {"scope": "array"}), ("Gamp", 3, {}), search(guide=0.2)],
    "misfit": [search(paths=2, most_misfit=0), search(paths=20, margin=2, most_misfit=1)],
    "noisy": [
        search(paths=2, settle_below=-9, noise_weight=50),
        search(paths=40, small={"paths": 5}),
    ],
    "sphere": [search(paths=2), ("SphereSearch", 1, {"nodes": 1000})],
}


@pytest.mark.parametrize("name", STACKS)
@pytest.mark.parametrize("with_prior", [False, True])
@torch.no_grad()
def test_the_kernel_equals_the_definition(name, with_prior):
    sizes = [(8, 5, 2, -4), (24, 20, 4, 2), (50, 49, 2, -7), (70, 33, 6, 2), (6, 6, 8, 22)]
    for seed, size in enumerate(sizes):
        batch, prior = draw(*size, with_prior, drops=6)
        detector = scramble(stack(*STACKS[name], bits=size[2]), seed)
        detector.backend = "fused"
        found = detector.detect(batch.y, batch.h, batch.n0, prior=prior)
        detector.backend, given = "torch", double(batch.y, batch.h, batch.n0)
        assert torch.equal(found.searches, detector.detect(*given, prior=prior).searches)
        assert_llrs_are_its_own(found.llr, detector, *given, prior, rtol=5e-3, atol=2e-2)


@pytest.mark.parametrize("name", ["ep_guides", "sphere", "pairs"])
@pytest.mark.parametrize("with_prior", [False, True])
@torch.no_grad()
def test_the_kernel_equals_the_definition_with_weak_users_and_dead_antennas(name, with_prior):
    batch, prior = draw(9, 6, 4, 8, with_prior, drops=10)
    gains = torch.tensor([1, 0, 1e-2, 0.1, 1, 1]) * (torch.arange(9) != 4)[:, None]
    y, h = batch.y + batch.x @ (batch.h[:, 0] * (gains - 1)).mT, batch.h * gains
    detector = scramble(stack(*STACKS[name], bits=4))
    expected = detector.trace(*double(y, h, batch.n0), prior=prior)[-1].llr.float()
    detector.backend = "fused"
    found = detector(y, h, batch.n0, prior=prior)
    torch.testing.assert_close(found, expected, rtol=5e-3, atol=2e-2)
    assert not found[..., 1, :].any()


def test_llrs_are_differentiable():
    batch, prior = draw(3, 2, 4, 4, True, drops=1)
    detector = stack(search(paths=3), bits=4)
    inputs = [
        each.requires_grad_() for each in (*double(batch.y, batch.h, batch.n0), prior.double())
    ]
    assert torch.autograd.gradcheck(lambda y, h, n0, p: detector(y, h, n0, prior=p), inputs)


def test_every_scalar_of_layered_search_gets_a_gradient():
    detector, batch = ubp.load_detector("layered_search", 4), draw(12, 12, 4, 5, False)[0]
    readouts = detector.trace(batch.y, batch.h, batch.n0 / 3)  # so low that all stay in doubt
    sum(cross_entropy(each.llr, batch.bits).sum() for each in readouts).backward()
    assert not [name for name, each in detector.named_parameters() if not each.grad.abs() > 0]


@BACKENDS
@pytest.mark.parametrize("bits", [2, 6])
@torch.no_grad()
def test_ep_with_a_prior_is_exact_for_one_unknown_user(bits, backend):
    detector = ubp.load_detector({"preset": "ep", "calibration": None}, bits, backend=backend)
    batch, prior = draw(2, 1, bits, 3, True)
    found = detector(batch.y, batch.h, batch.n0, prior=prior)
    torch.testing.assert_close(found + prior, exhaustive(batch, prior)[0], rtol=2e-3, atol=2e-3)

    # Certain of all other users, EP is the matched filter after perfect cancellation.
    batch = draw(4, 6, bits, 3, False)[0]
    certain = torch.inf * (2 * batch.bits.float() - 1)
    certain[..., 0, :] = 0
    alone = batch.y - batch.x[..., 1:] @ batch.drops.h[..., 1:].mT
    expected = ubp.load_detector("mmse", bits)(alone, batch.h[..., :1], batch.n0)
    found = detector(batch.y, batch.h, batch.n0, prior=certain)[..., :1, :]
    torch.testing.assert_close(found, expected, rtol=1e-2, atol=2e-2)


def test_a_prior_that_cannot_be_used_is_refused():
    batch = sample()
    prior, arguments = batch.bits.float(), (batch.y, batch.h, batch.n0)
    for name, given, message in (
        ("mmse", prior, "mmse cannot use a prior"),
        ("ep", prior[..., :1], r"prior must be real LLRs of \[..., 10, 2\]"),
        ("ep", prior * torch.nan, "prior contains NaN"),
    ):
        with pytest.raises(ubp.UsageError, match=message):
            ubp.load_detector(name)(*arguments, prior=given)
    with pytest.raises(ubp.UsageError, match="cannot use a prior"):
        ubp.SionnaDetector(ubp.load_detector("layered"))(batch.y, batch.h, torch.eye(16), prior)


def test_a_run_says_how_far_vectors_went_and_how_many_stayed_unproved(command):
    options = "channel=rayleigh", "system.antennas=12", "system.users=12", "system.modulation=16qam"
    small = "{preset:ml,stages:{sphere:{nodes:500}}}"
    run = command(
        "evaluate", *options, "detector=layered_search", f"compare=[{small}]", "snr_db=[6,30]"
    )
    weak, strong, hard, easy = ubp.Results.load(run.out).rows
    assert (
        weak["reached"]["short"]
        == weak["drops"]
        > weak["reached"]["guided"]
        > weak["reached"]["wide"]
    )
    assert strong["reached"]["wide"] < 5
    assert f"guided {weak['reached']['guided'] / weak['drops']:.1%}" in run.printed
    assert hard["unproved"] > 100 and easy["unproved"] < 5
    assert f"{hard['unproved']} of {hard['drops']} vectors unproved" in run.printed


@BACKENDS
@pytest.mark.parametrize("name", ["layered_search", "kbest", "ml"])
@torch.no_grad()
def test_a_y_in_other_units_gives_llrs_or_a_message(name, backend):
    batch, detector = (
        draw(6, 4, 4, 30, False, drops=2)[0],
        ubp.load_detector(name, 4, backend=backend),
    )
    assert detector(1e4 * batch.y, batch.h, batch.n0).isfinite().all()
    for scale in (1e18, 1e30):
        with pytest.raises(ubp.UsageError, match="check their units"):
            detector(scale * batch.y, batch.h, batch.n0)
