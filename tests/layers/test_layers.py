"""The PyTorch layers against plain loops, and their gradients."""

import inspect
import re
from pathlib import Path

import numpy as np
import plain_loops as plain
import pytest
import torch
from support import double, sample, scramble, stack

import unfolded_bp as ubp
from unfolded_bp.beams import BeamRule
from unfolded_bp.layers.mf_gabp import MfGabpLayer


@pytest.fixture(params=[(16, 10, 4, 3, 5), (12, 7, 3, 4, 3)], ids=["16x10", "12x7"])
def case(request):
    """One vector, scaled as the layers scale it, with a plan that leaves beams unused."""
    antennas, users, *rule = request.param
    batch = sample(antennas, users, drops=1, vectors=1)
    y, h, n0 = (each.flatten(0, 1)[0] for each in double(batch.y, batch.h, batch.n0))
    scale = (users / h.abs().square().sum()).sqrt()
    plan = BeamRule(*rule).from_powers(batch.drops.beam_powers)[0]
    return y * scale, h * scale, float(n0 * scale**2), plan


def evidence(detector, case):
    """Each layer's q, as complex numbers."""
    return [ubp.from_planes(r.belief.q)[0, 0].detach().numpy() for r in detector.trace(*case)]


def in_numpy(case):
    y, h, n0, plan = case
    return *plain.to_beams(y.numpy(), h.numpy()), n0, plan.beams.tolist(), plan.users.tolist()


@pytest.mark.parametrize("damping", [0.0, 0.25])
@pytest.mark.parametrize(
    ("schedule", "activation"), [("sweep", "f3"), ("single", "f3"), ("none", "f3"), ("sweep", "f2")]
)
def test_layered_bp_follows_the_paper_layer_by_layer(case, damping, schedule, activation):
    options = {"damping": damping, "node_selection": schedule, "activation": activation}
    detector = stack(("MmseBp", 3, {"damping": damping}), ("MfGabp", 6, options))
    r, xi, n0, beams, users = in_numpy(case)
    llrs = plain.mmse_bp(r, xi, n0, beams, users, [1] * 3, damping)
    x = plain.tanh_parts(llrs[-1] / 2)
    gammas = plain.mf_gabp(r, xi, n0, beams, x, 6, 2.0, damping, schedule, activation == "f2")
    expected = [llr / np.sqrt(8) for llr in llrs] + [gamma / n0 for gamma in gammas]
    np.testing.assert_allclose(evidence(detector, case), expected, rtol=1e-8, atol=1e-9)


def test_mf_bp_starts_from_zero_replicas(case):
    r, xi, n0, beams, _ = in_numpy(case)
    expected = np.array(plain.mf_gabp(r, xi, n0, beams, np.zeros(xi.shape[1]), 16)) / n0
    np.testing.assert_allclose(evidence(ubp.load_detector("mf_bp"), case), expected, rtol=1e-7)


@pytest.mark.parametrize("scope", ["groups", "array"])
def test_spectral_layers_use_their_own_prior_variance(case, scope):
    variances = [1.0, 0.5, 0.125]
    options = {"prior_variance": variances, "damping": 0.25, "scope": scope}
    r, xi, n0, beams, users = in_numpy(case)
    if scope == "array":
        beams, users = [list(range(len(r)))], [list(range(xi.shape[1]))]
    expected = np.array(plain.mmse_bp(r, xi, n0, beams, users, variances, 0.25)) / np.sqrt(8)
    found = evidence(stack(("SpectralBp", 3, options)), case)
    np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-9)


def test_variance_tracking_layers_follow_their_equations(case):
    names = "interference onsager damping replica_damping gain ceiling noise_floor anchor".split()  # noqa: SIM905
    values = [0.75, 0.875, 0.25, 0.5, 0.625, 3.0, 0.015625, 0.125]
    second = ("Gamp", 5, dict(zip(names, values, strict=True)))
    found = evidence(stack(("MmseBp", 1, {"scope": "array"}), second), case)
    r, xi, n0, *_ = in_numpy(case)
    np.testing.assert_allclose(found[-1], plain.gamp(r, xi, n0, found[0], 5, *values), rtol=1e-8)


def test_ep_is_the_textbook_algorithm(case):
    y, h, n0, _ = case
    q = evidence(stack(("Ep", 8, {"damping": 0.75})), case)[-1]
    expected = plain.ep(y.numpy(), h.numpy(), n0, 8, new_weight=0.25)
    np.testing.assert_allclose(np.sqrt(8) * np.r_[q.real, q.imag], expected, rtol=1e-6)


def test_oampnet2_equals_its_form_with_inverses(case):
    detector = scramble(stack(("OampNet2", 4, {}))).double()
    values = detector.layer_values()
    scalars = [
        (values["gamma"][k], values["theta"][k], values["phi"].get(k + 1), values["xi"].get(k + 1))
        for k in range(1, 5)
    ]
    scalars[-1] = (*scalars[-1][:2], 1, 0)
    expected = plain.oampnet2(case[0].numpy(), case[1].numpy(), case[2], scalars)
    np.testing.assert_allclose(evidence(detector, case)[-1], expected, rtol=1e-6)


STACKS = {
    "layered": [("MmseBp", 2, {}), ("MfGabp", 3, {})],
    "plus": [("MmseBp", 2, {"scope": "array"}), ("Gamp", 3, {})],
    "spectral": [("SpectralBp", 3, {"damping": 0.2, "scope": "array"})],
    "ep": [("Ep", 3, {})],
    "oamp": [("OampNet2", 3, {})],
}


@pytest.mark.parametrize("bits", [2, 4])
@pytest.mark.parametrize("name", STACKS)
def test_gradients_in_y_h_n0_and_parameters_are_those_of_finite_differences(name, bits):
    batch = sample(8, 4, bits, snr_db=0.0, drops=1, vectors=2)
    detector = scramble(stack(*STACKS[name], bits=bits)).double()
    names, parameters = zip(*detector.named_parameters(), strict=True)

    def llr(y, h, n0, *values):
        state = dict(zip(names, values, strict=True))
        return torch.func.functional_call(detector, state, (y, h, n0, batch.plan))

    inputs = [each.requires_grad_() for each in double(batch.y, batch.h, batch.n0)]
    assert torch.autograd.gradcheck(llr, (*inputs, *parameters), fast_mode=True, atol=1e-4)


def test_the_hand_written_qpsk_gradient_is_autograds(monkeypatch):
    batch = sample()
    stages = ("MmseBp", 2, {}), ("MfGabp", 4, {"damping": 0.2})
    detector = stack(*stages, learn=["sigma", "damping", "f1"]).double()

    def outcome():
        llr = detector(*double(*batch.arguments(detector)))
        return llr, *torch.autograd.grad(llr.sin().sum(), list(detector.parameters()))

    with monkeypatch.context() as patch:
        patch.setattr(MfGabpLayer, "_visit", None)  # it must not be needed
        by_hand = outcome()
    monkeypatch.setattr(MfGabpLayer, "_is_plain_qpsk", lambda *_: False)
    torch.testing.assert_close(by_hand, outcome())


@pytest.mark.parametrize("bits", [2, 4, 6])
@pytest.mark.parametrize("offset", [-20.0, -1.0, 1.0, 20.0])
def test_a_learned_activation_stays_odd_monotone_and_bounded(bits, offset):
    constellation = ubp.Constellation(bits)
    activation = ubp.Activation(constellation).double()
    q, p = torch.linspace(-60, 60, 2001, dtype=torch.float64), torch.tensor(12.0)
    assert torch.equal(activation(q, p), constellation.mean(q, p))
    activation.shape.offset.fill_(offset)
    activation.gain.offset.fill_(offset / 20)
    x = activation(q, p)
    torch.testing.assert_close(x, -x.flip(0))
    assert x.diff().min() >= -1e-12
    assert x.abs().max() <= constellation.peak + 1e-12
    assert not torch.allclose(x, constellation.mean(q, p))


def test_only_the_named_scalars_are_parameters():
    assert not list(ubp.load_detector("layered").parameters())
    detector = ubp.load_detector({"preset": "layered", "learn": ["sigma"]})
    assert [name.split(".")[-2] for name, _ in detector.named_parameters()] == ["sigma"] * 7
    assert set(detector.layer_values()["sigma"].values()) == {2.0}
    assert set(detector.layer_values()["damping"].values()) == {0.0}


@pytest.mark.parametrize("limits", [(0.3, 0, 1), (0.0, -1, 0.5), (2.0, 0, float("inf"))])
def test_a_scalar_can_be_set_and_read_back(limits):
    scalar = ubp.Scalar(*limits)
    scalar.set(0.4)
    assert float(scalar) == pytest.approx(0.4) == float(scalar())
    with pytest.raises(ubp.UsageError, match="not between"):
        scalar.set(-1.5)


def test_zf_is_least_squares(case):
    y, h, n0 = case[0].numpy(), case[1].numpy(), case[2]
    estimate, gains = np.linalg.lstsq(h, y)[0], np.linalg.norm(np.linalg.pinv(h), axis=1) ** 2
    np.testing.assert_allclose(
        evidence(ubp.load_detector("zf"), case)[0], estimate / (n0 * gains), 1e-6
    )


def test_amp_follows_lama(case):
    y, h, n0 = case[0].numpy(), case[1].numpy(), case[2]
    (antennas, users), x, w, r = h.shape, 0, 1.0, y
    for found in evidence(stack(("Amp", 4, {})), case):
        t = n0 + users / antennas * w
        u = x + h.conj().T @ r
        np.testing.assert_allclose(found, u / t, 1e-6)
        x = (np.tanh(2**0.5 * u.real / t) + 1j * np.tanh(2**0.5 * u.imag / t)) / 2**0.5
        w = 1 - np.mean(abs(x) ** 2)
        r = y - h @ x + users / antennas * w / t * r


def test_gepnet_without_its_correction_is_ep_and_uses_only_public_names(case):
    detector = stack(("GepNet", 3, {"damping": 0.5}))
    assert (
        21000 < sum(each.numel() for each in stack(("GepNet", 1, {}), bits=4).parameters()) < 22500
    )
    for parameter in detector.stages.s0.network.read_out[-1].parameters():
        parameter.data.zero_()
    weak = (*case[:2], 2.0)  # so that the two floors under the variance play no part
    np.testing.assert_allclose(
        evidence(detector, weak), evidence(stack(("Ep", 3, {"damping": 0.5})), weak), 1e-4
    )
    text = Path(inspect.getfile(type(detector.stages.s0))).read_text()
    imported = re.findall(r"^from unfolded_bp\S* import (.*)", text, re.MULTILINE)
    assert set(", ".join(imported).split(", ")) <= set(ubp.__all__)


def test_a_ramp_grows_by_one_factor_over_any_number_of_layers():
    def gains(**changes):
        source = {"preset": "ep_learned", "pretrained": False, "stages": {"ep": changes}}
        return list(ubp.load_detector(source).layer_values()["gain"].values())

    assert gains(layers=4, gain="0.1..0.8") == pytest.approx([0.2, 0.4, 0.8])
    assert gains(layers=2, damping=0.9) == pytest.approx([0.95])
    assert gains(layers=3, gain=1.0) == pytest.approx([1, 1])
    for ramp in ("0..1", "1..", "1...5", "1..2..3", "1..inf"):
        with pytest.raises(ubp.UsageError, match="no ramp"):
            gains(gain=ramp)
