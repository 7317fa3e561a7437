"""The channel layers against dense closed forms, and against Sionna's estimators."""

from dataclasses import replace

import pytest
import torch
from slots import EP, comb_layout, mse, receiver_of, send, tones

import unfolded_bp as ubp
from unfolded_bp.layers.channel.paths import paths_within
from unfolded_bp.layers.channel.windows import Windows
from unfolded_bp.receivers.inputs import SlotCall
from unfolded_bp.receivers.scaling import scaled_slot

PATHS = {"device": torch.device("cpu"), "dtype": torch.complex128}


@pytest.fixture
def whole_bases(monkeypatch):
    """The usual bases leave out a few ten-thousandths of the paths' power."""
    for name in ("_LEAST_IN_TIME", "_LEAST_IN_FREQUENCY"):
        monkeypatch.setattr(f"unfolded_bp.layers.channel.paths.{name}", 1e-13)
    paths_within.cache_clear()
    yield
    paths_within.cache_clear()


def grids(layout):
    windows = Windows.over(layout.pilots.shape[1])
    paths, spacing = paths_within(0.15, 0.025, 14, windows, **PATHS), layout.subcarrier_spacing_khz
    return 1e3 * paths.delays / spacing, 1e3 * paths.shifts * spacing * 14 / 15


def dense_covariances(layout, memory):
    """`[M, S F, S F]` of the first slot, path by path."""
    delays, shifts = grids(layout)
    each = tones(layout, delays.repeat(len(shifts)), shifts.repeat_interleave(len(delays)))
    powers = (memory.shifts.powers[0, :, :, None] * memory.delays.powers[0, :, None]).flatten(1)
    return (each.flatten(0, 1) * powers[:, None]) @ each.flatten(0, 1).mH


def dense_posterior(covariances, x, y, noise):
    """Mean `[E, N, M]` and variance `[E, M]` of h, given y = h x + noise in E elements."""
    cross = covariances * x.T.conj()[:, None]
    total = (x.T[:, :, None] * cross).sum(0) + noise.diag()
    gain = cross @ torch.linalg.inv(total)
    variance = (covariances - gain @ cross.mH).diagonal(dim1=1, dim2=2).real
    likelihood = -(y.conj() * torch.linalg.solve(total, y)).sum() - y.shape[1] * total.logdet()
    return (gain @ y).permute(1, 2, 0), variance.T, float(likelihood.real)


def scaled(y, layout, n0):
    return scaled_slot(SlotCall.of(y, layout, n0), torch.complex128)


@pytest.mark.parametrize(("streams", "spacing_khz"), [(1, 30), (4, 30), (3, 15), (2, 120)])
def test_a_wiener_layer_is_the_lmmse_estimate_for_its_spectra(streams, spacing_khz, whole_bases):
    layout = comb_layout(streams, 12, spacing_khz=spacing_khz)
    y, _, n0, _ = send(layout, 5, slots=1)
    before, after = receiver_of(("Wiener", {"layers": 2})).double().trace(y, layout, n0)[:2]
    slot, belief = scaled(y, layout, n0), after.belief
    mean, variance, _ = dense_posterior(
        dense_covariances(layout, belief.memory),
        slot.pilots.flatten(0, 1),
        slot.y[0].flatten(0, 1),
        before.belief.n0.expand(14 * 12),
    )
    assert mse(belief.h[0].flatten(0, 1), mean) < 1e-8
    assert torch.allclose(belief.error[0].flatten(0, 1), variance, rtol=1e-3)


def test_soft_symbols_serve_as_pilots_and_no_element_confirms_itself(whole_bases):
    layout, rounds = comb_layout(2, 12), {"layers": 1, "doubt": 2.0, "spread": 0.0}
    y, _, n0, _ = send(layout, 6, slots=1)
    receiver = receiver_of(("Wiener", {}), ("Detect", {"detector": EP}), ("Wiener", rounds))
    _, detected, refined, _ = (each.belief for each in receiver.double().trace(y, layout, n0))
    slot, powers = scaled(y, layout, n0), detected.h.abs().square().mean(-2) + detected.error
    noise = (detected.n0 + 2 * (detected.variance * powers).sum(-1)).flatten()
    given = dense_covariances(layout, refined.memory), detected.x[0].flatten(0, 1)
    mean, _, _ = dense_posterior(*given, slot.y[0].flatten(0, 1), noise)
    assert mse(refined.h[0].flatten(0, 1), mean) < 1e-8

    # With one stream, the rule for taking an element out is exact.
    layout = comb_layout(1, 12)
    y, _, n0, _ = send(layout, 0, slots=1)
    slot, belief = scaled(y, layout, n0), receiver.trace(y, layout, n0)[2].belief
    heard, noise = [], 1 / belief.weight.flatten()
    inner = receiver.layers[-1].detector.own
    with inner.register_forward_pre_hook(lambda _, given: heard.append(given[1])):
        receiver.layers[-1](belief, slot)
    noise[5] = 1e12
    given = dense_covariances(layout, belief.memory), belief.x[0].flatten(0, 1)
    without = dense_posterior(*given, slot.y[0].flatten(0, 1), noise)[0][5]
    assert mse(heard[0][0, 5], without) < 1e-4 * mse(belief.h[0, 0, 5], without)


def test_each_refit_raises_the_likelihood_of_the_pilots():
    layout = comb_layout(2, 24)
    y, _, n0, _ = send(layout, 5, antennas=8, slots=1, delays_us=(1.0, 2.0), shifts_hz=(300, 200))
    slot, readouts = (
        scaled(y, layout, n0),
        receiver_of(("Wiener", {"layers": 4})).trace(y, layout, n0),
    )
    given = slot.pilots.flatten(0, 1), slot.y[0].flatten(0, 1), slot.n0.expand(14 * 24)
    likelihoods = [
        dense_posterior(dense_covariances(layout, each.belief.memory), *given)[2]
        for each in readouts[:4]
    ]
    assert likelihoods == sorted(set(likelihoods))


def test_the_spectra_find_a_path():
    layout = comb_layout(2, 96)
    y, h, n0, _ = send(layout, 10, antennas=8, slots=1, delays_us=(1.8,), shifts_hz=(-400,))
    first, *_, last, _ = receiver_of(("Wiener", {"layers": 30})).trace(y, layout, n0)
    (delays, shifts), memory = grids(layout), last.belief.memory
    assert (delays[memory.delays.powers.argmax(-1)] - 1.8).abs().max() < 0.01
    assert ((memory.shifts.powers * shifts).sum(-1) + 400).abs().max() < 60
    assert mse(last.h, h) < mse(first.h, h) / 20


@pytest.mark.parametrize("subcarriers", [48, 60, 96, 100])
def test_windows_join_as_they_were_cut(subcarriers):
    windows, band = Windows.over(subcarriers), torch.arange(2 * subcarriers).view(2, -1)
    assert torch.equal(windows.join(windows.cut(band, 1), 1), band)
    assert windows.cut(band, 1)[0, :, 0].tolist() == windows.starts


def test_with_covariances_the_flat_estimate_is_the_papers_mmse():
    batch = ubp.SlotLink(ubp.OneRing(16, 6), flat={"vectors": 4, "pilots": 8}).draw(3, -3)
    covariance, pilots = batch.covariance(), batch.layout.pilots[:8, 0]
    ls = torch.einsum("dsn,sm->dmn", batch.y[:, :8, 0], pilots.conj())[..., None] / 8
    ridge = batch.n0.view(-1, 1, 1, 1) / 8 * torch.eye(16)
    expected = (covariance @ torch.linalg.solve(covariance + ridge, ls))[..., 0].mT
    out = ubp.load_receiver("lmmse_search")(
        batch.y, batch.layout, batch.n0, covariance=7 * covariance, genie=batch
    )
    assert mse(out.h[:, 0, 0], expected) < 1e-3 * mse(expected, batch.h[:, 0, 0])


def test_beams_clean_a_narrow_channel_and_spare_a_white_one():
    receiver = receiver_of(("Wiener", {"layers": 2}), ("Beams", {"layers": 2}))
    for source, least, most in ((ubp.OneRing(64, 4), 0, 0.63), (ubp.Rayleigh(64, 4), 0.95, 1.3)):
        batch = ubp.SlotLink(source, flat={"vectors": 2}).draw(20, 3)
        _, white, _, beams, _ = receiver.trace(batch.y, batch.layout, batch.n0)
        assert least < mse(beams.h, batch.h) / mse(white.h, batch.h) < most


@pytest.mark.parametrize(("is_damped", "tolerance"), [(True, 0.01), (False, 1e-5)])
def test_gradients_are_those_of_finite_differences(monkeypatch, is_damped, tolerance):
    if not is_damped:
        monkeypatch.setattr("unfolded_bp.layers.channel.beams._CLOSE", 1e-7)
    layout, net = comb_layout(2, 12), {"layers": 2, "network": 3}
    y, _, n0, _ = send(layout, 3, antennas=3, slots=1)
    receiver = receiver_of(
        *[("Wiener", net), ("Beams", net), ("Detect", {"detector": "mmse"})] * 2,
        learn=["start", "delays", "shifts", "beams", "neighbours", "doubt", "spread", "error_gain"],
    ).double()
    draw, y = torch.Generator().manual_seed(0), y.cdouble().requires_grad_()
    for each in receiver.parameters():
        each.data += 0.05 * torch.randn(each.shape, generator=draw)
    weights = torch.randn(1, 14, 12, 2, 2, generator=draw).double()

    def loss():
        return (receiver(y, layout, n0).llr * weights).sum()

    loss().backward()
    # The scale of a slot is taken as a constant, as no LLR depends on it.
    for moved in ([y], list(receiver.stages["s0"].parameters()), list(receiver.parameters())):
        moved = [each for each in moved if each.grad is not None]
        steps = [1e-6 * torch.randn(p.shape, generator=draw, dtype=p.dtype) for p in moved]
        expected = sum(
            (p.grad.conj() * step).real.sum() for p, step in zip(moved, steps, strict=True)
        )
        ends = []
        for factor in (1, -2, 1):
            for each, step in zip(moved, steps, strict=True):
                each.data += factor * step
            ends.append(loss().item())
        assert (ends[0] - ends[1]) / 2 == pytest.approx(float(expected), rel=tolerance)


@pytest.mark.parametrize("snr_db", [-5, 10, 30])
def test_the_noise_is_estimated_where_it_is_not_given(snr_db):
    layout, receiver = comb_layout(4, 48), ubp.load_receiver("ls_mmse")
    y, _, n0, _ = send(layout, snr_db, antennas=8)
    assert (10 * (receiver(y, layout).n0 / n0).log10()).abs().max() < 1
    for antennas, pilots in ((12, 8), (8, 40)):
        batch = ubp.SlotLink(ubp.Rayleigh(antennas, 8), flat={"pilots": pilots}).draw(3, snr_db)
        assert (10 * (receiver(batch.y, batch.layout).n0 / batch.n0).log10()).abs().max() < 1.3


def test_noise_that_cannot_be_estimated_is_asked_for():
    batch = ubp.SlotLink(ubp.Rayleigh(4, 4), flat={}).draw(1, 5)
    with pytest.raises(ubp.UsageError, match="give n0"):
        ubp.load_receiver("ls_mmse")(batch.y, batch.layout)


@pytest.mark.parametrize(
    ("users", "options"),
    [
        (2, {}),
        (4, {"dmrs_additional": 0}),
        (8, {}),
        (12, {}),
        (5, {"dmrs_type": 2, "dmrs_additional": 2}),
    ],
)
def test_least_squares_is_sionnas_estimator(users, options):
    nr = pytest.importorskip("sionna.phy.nr")
    link = ubp.SlotLink(ubp.Tdl(3, users, "C", 300, 400), pusch={"prbs": 2, **options})
    batch, slot = link.draw(2, 5.0), link.slot.settings
    theirs = nr.PUSCHLSChannelEstimator(
        link.transmitter().resource_grid,
        slot["dmrs_length"],
        slot["dmrs_additional"],
        slot["dmrs_type"] + 1,
        "lin",
    )
    h, error = theirs(batch.y.permute(0, 3, 1, 2)[:, None], batch.n0)
    ours = ubp.load_receiver("ls_mmse").trace(batch.y, batch.layout, batch.n0)[0]
    assert torch.allclose(ours.h, h[:, 0, :, :, 0].permute(0, 3, 4, 1, 2), atol=1e-4)
    share = ours.belief.error / ours.belief.n0.view(-1, 1, 1, 1)
    assert torch.allclose(share * batch.n0[0], error[:, 0, 0, :, 0].permute(0, 2, 3, 1), atol=1e-4)


def test_the_lmmse_baseline_is_no_worse_than_sionnas():
    phy = pytest.importorskip("sionna.phy")
    link = ubp.SlotLink(ubp.Cdl(4, 1, "B", 300, top_speed=20), pusch={"prbs": 2})
    batch, grid = link.draw(16, 0.0), link.transmitter().resource_grid
    known = [each[0].cfloat() for each in batch.covariances(24)]
    theirs = phy.nr.PUSCHLMMSEChannelEstimator(grid, 1, 1, 2, *known, order="s-f-t")
    h = theirs(batch.y.permute(0, 3, 1, 2)[:, None], batch.n0)[0][:, 0, :, :, 0]
    ours = ubp.load_receiver("lmmse_search")(
        batch.y, batch.layout, batch.n0, covariance=batch.covariance(), genie=batch
    )
    assert 0.5 < mse(ours.h, batch.h) / mse(h.permute(0, 3, 4, 1, 2), batch.h) < 1


def test_a_layer_of_ones_own_sees_the_estimate_and_hands_on_its_own():
    class Doubling(torch.nn.Module):
        def forward(self, belief, slot):
            return replace(belief, h=2 * belief.h)

    class Doubled(ubp.ChannelStage):
        def __init__(self, first, layers):
            super().__init__(Doubling() for _ in range(layers))

    layout = comb_layout()
    y, _, n0, _ = send(layout, 10)
    plain, changed = (
        receiver_of(("Wiener", {}), *more)(y, layout, n0).h
        for more in ([], [("Doubled", {"layers": 2})])
    )
    assert torch.allclose(changed, 4 * plain)
    with pytest.raises(ubp.UsageError, match="right after one of Wiener or Lmmse"):
        receiver_of(("Wiener", {}), ("Doubled", {}), ("Beams", {}))
    with pytest.raises(ubp.UsageError, match="name of a built-in"):
        type("Wiener", (ubp.ChannelStage,), {"__module__": "mine"})


@pytest.mark.parametrize("spacing_khz", [30, None])
def test_the_gradient_by_the_pilots_is_that_of_finite_differences(spacing_khz):
    usual, draw = comb_layout(4, 12), {"generator": torch.Generator().manual_seed(0)}
    y, _, n0, _ = send(usual, 5, slots=1, delays_us=(0,), shifts_hz=(0,))
    receiver = ubp.load_receiver("ls_mmse").double()
    weights = torch.randn(1, 14, 12, 4, 2, **draw).double()

    def loss(pilots):
        layout = ubp.SlotLayout(pilots, usual.is_data, 2, spacing_khz)
        return (receiver(y.cdouble(), layout, n0).llr * weights).sum()

    pilots = usual.pilots.cdouble().requires_grad_()
    step = 1e-6 * torch.randn(pilots.shape, dtype=pilots.dtype, **draw) * (pilots != 0)
    expected = (torch.autograd.grad(loss(pilots), pilots)[0].conj() * step).real.sum()
    with torch.no_grad():
        found = (loss(pilots + step) - loss(pilots - step)) / 2
    assert float(found) == pytest.approx(float(expected), rel=1e-4)
