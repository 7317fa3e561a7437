"""The fused kernels against the PyTorch definitions."""

import numpy as np
import pytest
import torch
from support import double, sample, scramble, stack

import unfolded_bp as ubp
from unfolded_bp.beams import BeamRule
from unfolded_bp.kernels import activation
from unfolded_bp.kernels.vector import memory, runtime, simd, threads
from unfolded_bp.layers.stage import all_families

STACKS = {
    "groups": [("MmseBp", 3, {})],
    "array": [("MmseBp", 3, {"scope": "array"})],
    "lmmse": [("MmseBp", 1, {"scope": "array"})],
    "layered": [("MmseBp", 3, {}), ("MfGabp", 4, {})],
    "f2": [("MfGabp", 3, {"activation": "f2", "node_selection": "none"})],
    "single": [("MfGabp", 5, {"node_selection": "single", "sets": 3})],
    "plus": [("MmseBp", 1, {"scope": "array"}), ("Gamp", 5, {})],
    "gamp_first": [("Gamp", 3, {}), ("MmseBp", 2, {})],
    "spectral": [("SpectralBp", 3, {"damping": 0.2, "prior_variance": 0.5})],
    "spectral_array": [("MfGabp", 2, {}), ("SpectralBp", 3, {"damping": 0.2, "scope": "array"})],
    "ep": [("Ep", 5, {})],
    "ep_learned": [("Ep", 4, {"gain": 0.8, "floor": 0.1})],
    "ep_matching": [("Ep", 4, {"gain": 0.6, "damping": 0.5, "least_site": 1.0, "witness": 2})],
    "ep_first": [("Ep", 2, {}), ("Gamp", 2, {})],
}
# Whole vectors and ragged ones; DFTs of radix 8, of mixed radices and of a prime size.
SIZES = [(64, 48), (20, 9), (17, 17), (80, 33), (3, 2)]


@pytest.mark.parametrize("bits", [2, 4, 6, 8])
@pytest.mark.parametrize("name", STACKS)
@torch.no_grad()
def test_kernels_equal_the_layers_with_learned_values(name, bits):
    for seed, size in enumerate(SIZES):
        vectors = 19 if seed in (1, 3) and "ep" not in name else 2  # many have their own kernel
        batch = sample(*size, bits, snr_db=2.0 * bits - 8, drops=2, vectors=vectors, seed=seed)
        detector = scramble(stack(*STACKS[name], bits=bits), seed)
        for plan in (batch.plan, None):
            detector.backend = "torch"
            expected = detector(*double(batch.y, batch.h, batch.n0), plan).float()
            detector.backend = "fused"
            found = detector(batch.y, batch.h, batch.n0, plan)
            torch.testing.assert_close(found, expected, rtol=3e-3, atol=3e-3)


@pytest.mark.parametrize(
    ("size", "rule"),
    [
        ((64, 48), BeamRule(1, 64, 48)),  # one wide group
        ((40, 35), BeamRule(19, 1, 3)),  # more groups than lanes
        ((256, 170), BeamRule(18, 7, 21)),  # past the arena, and past the cache
    ],
)
@pytest.mark.parametrize("name", ["groups", "layered", "plus"])
@torch.no_grad()
def test_kernels_equal_the_layers_for_unusual_plans(name, size, rule):
    batch = ubp.Link(ubp.OneRing(*size), beams=rule).draw(2, -10.0)
    detector = scramble(stack(*STACKS[name]))
    detector.backend = "fused"
    found = detector(*batch.arguments(detector))
    expected = detector.trace(*double(*batch.arguments(detector)))[-1].llr.float()
    torch.testing.assert_close(found, expected, rtol=3e-3, atol=3e-3)


@pytest.mark.parametrize("own_pool", [False, True])
def test_threads_take_every_piece_once_and_pass_errors_on(own_pool, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 3)
    pieces = threads.in_threads(lambda piece: range(100)[piece], 100, own_pool=own_pool)
    assert len(pieces) > 3
    assert sorted(index for piece in pieces for index in piece) == list(range(100))
    with pytest.raises(ZeroDivisionError):
        threads.in_threads(lambda piece: 1 / piece.start, 100, own_pool=own_pool)


def test_the_kernels_tanh_and_exponential_are_as_accurate_as_stated():
    @runtime.kernel
    def apply(out, x):
        for j in range(0, len(x), simd.LANES):
            pair = activation.within_reach(simd.join(memory.load(x, j), 0))
            above, inverse = activation.qpsk_fraction(pair)
            memory.store(simd.real(above * inverse), out, 0, j)
            memory.store(activation.exp2(-simd.magnitude(memory.load(x, j))), out, 1, j)

    x = np.linspace(-30, 30, 16000, dtype=np.float32)
    out = np.empty((2, len(x)), np.float32)
    apply(out, x)
    np.testing.assert_allclose(out[0], np.tanh(x) / np.sqrt(2), rtol=0, atol=2e-5)
    np.testing.assert_allclose(out[1], 2.0 ** -np.abs(x), rtol=4e-6)


@torch.no_grad()
def test_the_number_of_threads_changes_no_bit():
    before, results = torch.get_num_threads(), []
    try:
        for count in (1, 3):
            torch.set_num_threads(count)
            batch, detector = sample(64, 48, drops=70), ubp.load_detector("layered")
            results.append(detector(*batch.arguments(detector)))
    finally:
        torch.set_num_threads(before)
    assert torch.equal(*results)


@pytest.mark.parametrize("size", SIZES)
def test_fused_generation_equals_the_definition(size):
    source = ubp.OneRing(*size)
    fused, plain = (source.draw(range(4), torch.Generator(), fused) for fused in (True, False))
    torch.testing.assert_close(fused.h, plain.h, rtol=0, atol=1e-4)
    torch.testing.assert_close(fused.beam_powers, plain.beam_powers, rtol=0, atol=2e-4)


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("size", SIZES)
def test_fused_selection_equals_the_definition(size, shared):
    powers = torch.rand(20, *size, generator=torch.Generator().manual_seed(1)) ** 4
    powers[0] = 0  # nothing but ties
    powers[1, :, ::3] = 0  # idle users
    fused, plain = (BeamRule(shared=shared).from_powers(powers, fused) for fused in (True, False))
    assert torch.equal(fused.beams, plain.beams)
    assert torch.equal(fused.users, plain.users)


def test_auto_takes_the_kernels_only_where_they_apply(monkeypatch):
    from unfolded_bp.detectors import by_kernels

    calls, detect = [], by_kernels.run_kernels
    monkeypatch.setattr(by_kernels, "run_kernels", lambda *a: calls.append(1) or detect(*a))
    detector = ubp.load_detector({"preset": "layered", "learn": ["sigma"]})
    arguments = sample().arguments(detector)
    assert detector(*arguments).requires_grad
    with torch.no_grad():
        detector(*double(*arguments))
        hook = detector.layers[9].register_forward_hook(lambda *_: None)
        detector(*arguments)
        hook.remove()
        assert not calls
        detector(*arguments)
    assert calls


def test_insisting_on_the_kernels_names_the_obstacle():
    detector = ubp.load_detector("oampnet2", backend="fused")
    with torch.no_grad(), pytest.raises(ubp.UsageError, match="OampNet2 has no kernel"):
        detector(*sample().arguments(detector))


def test_a_family_in_the_package_does_not_take_the_kernel_of_its_parent(monkeypatch):
    monkeypatch.setattr(ubp.Stage, "families", dict(all_families()))

    class Negated(all_families()["Ep"]):
        __module__ = "unfolded_bp.layers.negated"

        def soft_output(self, belief, prepared):
            belief = super().soft_output(belief, prepared)
            return ubp.Belief(-belief.q, belief.p)

    parent, own = (
        ubp.load_detector({"stages": {"only": {"family": family, "layers": 2}}})
        for family in ("Ep", "Negated")
    )
    arguments = sample().arguments(own)
    parent.backend = "torch"
    with torch.no_grad():
        torch.testing.assert_close(own(*arguments), -parent(*arguments))
