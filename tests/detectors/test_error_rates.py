"""Error rates re-simulated: against an independent model's, and the shipped weights' promises."""

import pytest
import torch
from conftest import ROOT

import unfolded_bp as ubp
from unfolded_bp.report.reference import read_reference

# (users, Es/N0) -> BER and its standard error, from a separately written model of the paper.
REFERENCE = {
    (48, -4): {
        "layered": (1.752e-3, 2.5e-5),
        "mmse": (1.097e-2, 3.1e-5),
        "mmse_obf": (4.233e-2, 9.3e-5),
        "mmse_bp": (5.221e-3, 2.6e-5),
        "mf_bp": (4.435e-3, 8.4e-5),
        "bound": (8.363e-5, 1.2e-6),
    },
    (40, -6): {
        "layered": (4.340e-3, 3.7e-5),
        "ep": (9.786e-4, 2.8e-5),
        "bound": (6.087e-4, 4.1e-6),
    },
}


def simulate(source, names, snr_db, drops, bits=2):
    link = ubp.Link(source, bits)
    limits = {"min_drops": drops, "max_bits": drops * link.bits_per_drop}
    (point,) = ubp.evaluate(link, list(names), snr_db, seed=5, **limits).points
    return {name: tally.bits for name, tally in point.tallies.items()}


@pytest.mark.parametrize(("users", "snr_db"), REFERENCE)
def test_error_rates_are_those_of_an_independent_model_of_the_paper(users, snr_db):
    expected = REFERENCE[users, snr_db]
    for name, count in simulate(ubp.OneRing(64, users), expected, snr_db, 10000).items():
        (ber, error), (low, high) = expected[name], count.interval()
        assert low - 1.96 * error <= ber <= high + 1.96 * error, name


def test_layered_learned_beats_layered_and_layered_plus_is_near_ep():
    names = ["layered", "layered_learned", "layered_plus", "ep"]
    layered, learned, plus, ep = simulate(ubp.OneRing(64, 48), names, -5, 8000).values()
    assert learned.errors < 0.7 * layered.errors
    assert plus.errors < 1.3 * ep.errors
    plus, ep = simulate(ubp.OneRing(64, 32), ["layered_plus", "ep"], 0, 3000, bits=4).values()
    assert plus.errors < 1.5 * ep.errors


@pytest.mark.parametrize(
    ("source", "bits", "snr_db", "drops"),
    [
        (ubp.Rayleigh(8, 8), 4, 8, 3000),
        (ubp.Rayleigh(8, 8), 4, 15, 20000),
        (ubp.Rayleigh(32, 32), 4, 1, 400),
        (ubp.Kronecker(64, 32), 4, 1, 600),
        (ubp.Kronecker(64, 32), 4, 3, 1000),
        (ubp.OneRing(64, 32), 2, -11, 1000),
    ],
)
def test_ep_learned_is_not_behind_the_best_fixed_damping(source, bits, snr_db, drops):
    fixed = [
        {"preset": "ep", "name": str(damping), "stages": {"ep": {"damping": damping}}}
        for damping in (0.6, 0.8, 0.9, 0.95, 0.99)
    ]
    learned, *others = simulate(source, ["ep_learned", *fixed], snr_db, drops, bits).values()
    assert learned.errors <= min(each.errors for each in others) > 100


@pytest.mark.parametrize(
    "source",
    [ubp.OneRing(64, 16), ubp.OneRing(32, 24), ubp.OneRing(64, 48, 10), ubp.Rayleigh(64, 48)],
    ids=["64x16", "32x24", "spread", "rayleigh"],
)
def test_layered_plus_is_not_worse_than_mmse(source):
    for snr_db in (-10, 0, 20, 40):
        plus, mmse = simulate(source, ["layered_plus", "mmse"], snr_db, 2000).values()
        assert plus.errors <= mmse.errors, snr_db


@torch.no_grad()
def test_warnings_come_where_they_should_and_only_there(recwarn):
    def warned(name, source, bits=2):
        recwarn.clear()
        detector = ubp.load_detector(name, bits)
        detector(*ubp.Link(source, ubp.Constellation(bits)).draw(8, 0.0).arguments(detector))
        return " ".join(
            str(each.message) for each in recwarn if each.category is ubp.DetectorWarning
        )

    narrow = ubp.OneRing(64, 16, spread_deg=1, sector_deg=2)
    assert "strongly correlated" in warned("layered", narrow)
    assert "catch only" in warned("layered", ubp.Rayleigh(64, 48))
    assert "far from 256 x 16" in warned("layered_plus", ubp.OneRing(256, 16))
    assert "trained for 16qam, not 64qam" in warned("layered_plus", ubp.OneRing(64, 32), 6)
    assert "strongly correlated" in warned("amp", ubp.Kronecker(64, 32, 0.5, 0.5))
    assert not warned("amp", ubp.Rayleigh(64, 32))
    assert not warned("layered_search", narrow, 8)
    assert not warned("ep", narrow)
    assert not warned("layered", ubp.OneRing(64, 48))
    assert not warned("layered_plus", ubp.OneRing(64, 40))


@pytest.mark.parametrize(("correlation", "snr_db"), [(0.7, 4), (0.9, 14)])
def test_the_fallback_keeps_layered_plus_with_mmse_on_kronecker_channels(correlation, snr_db):
    bare = {"preset": "layered_plus", "name": "bare", "fallback": None}
    source = ubp.Kronecker(64, 32, correlation, correlation)
    plus, unguarded, mmse = simulate(
        source, ["layered_plus", bare, "mmse"], snr_db, 1500, 4
    ).values()
    assert plus.errors < 1.05 * mmse.errors < unguarded.errors / 2


@pytest.mark.parametrize(
    ("source", "bits", "snr_db", "share"),
    [
        (ubp.Kronecker(32, 16), 4, 5, 0.4),
        (ubp.Rayleigh(16, 16), 6, 14, 0.25),
        (ubp.Rayleigh(32, 48), 2, -2, 0.25),
        (ubp.OneRing(64, 48), 2, -11, 1.0),
    ],
    ids=["kronecker", "64qam", "overloaded", "weak"],
)
def test_layered_search_beats_tuned_ep(source, bits, snr_db, share):
    tuned = {"preset": "ep", "stages": {"ep": {"damping": 0.95}}}
    search, ep = simulate(source, ["layered_search", tuned], snr_db, 1000, bits).values()
    assert ep.errors > 300
    assert search.errors < share * ep.errors


@pytest.mark.parametrize(
    ("setting", "link", "name", "snr_db"),
    [
        ("iid_8x8", ubp.Link(ubp.Rayleigh(8, 8), "16qam"), "ep", 10.97),
        ("iid_32x32", ubp.Link(ubp.Rayleigh(32, 32), "16qam"), "mmse", 8.97),
        ("iid_32x32", ubp.Link(ubp.Rayleigh(32, 32), "16qam"), "zf", 14.97),
        ("iid_32x32", ubp.Link(ubp.Rayleigh(32, 32), "16qam"), "amp", 0.97),
        ("one_ring_64x32", ubp.Link(ubp.OneRing(64, 32, 40, whole_degrees=True)), "mmse", -7.05),
        ("one_ring_64x32", ubp.Link(ubp.OneRing(64, 32, 40, whole_degrees=True)), "ml", -9.05),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_baselines_have_their_published_error_rates(setting, link, name, snr_db):
    metric = "ser" if name == "ep" else "ber"
    marks = read_reference(setting, 0.0, metric, False)
    mark = next(m for m in marks if m.detector == name and abs(m.snr_db - snr_db) < 0.01)
    source = (
        {"preset": "ep", "stages": {"ep": {"layers": 10, "damping": 0.9}}} if name == "ep" else name
    )
    limits = {"bit_errors": {"ml": 400, "ep": 10000}.get(name, 1000), "min_drops": 500}
    (row,) = ubp.evaluate(link, [source], mark.snr_db, metric=metric, seed=5, **limits).rows
    # CMDNet's points ended at 1,000 errors or so, in bursts: as uncertain as these.
    width = (row[f"{metric}_high"] - row[f"{metric}_low"]) / 2
    assert abs(row[metric] - mark.rate) < width * (1 if name == "ep" else 2**0.5)


def test_coded_mmse_has_sionnas_published_block_error_rate(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    import published

    source, points = published.SIONNA["Kronecker"]
    low, high = published.fast_fading_blocks(source, -2.26, 100).interval()
    assert low < points[-2.26] < high < 2 * low
