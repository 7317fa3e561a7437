"""Error rates re-simulated: against an independent model's, and the shipped weights' promises."""

import pytest
import torch

import unfolded_bp as ubp
from unfolded_bp.simulation.bound import Bound
from unfolded_bp.simulation.monte_carlo import MonteCarlo
from unfolded_bp.simulation.stopping import Grid, StopRule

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
    link = ubp.Link(source, ubp.Constellation(bits))
    contenders = [
        Bound(link.constellation) if name == "bound" else ubp.load_detector(name, bits)
        for name in names
    ]
    stop = StopRule(1, 1, drops, drops * link.bits_per_drop)
    *_, point = MonteCarlo(link, contenders, Grid.listed(snr_db, 1e-4), stop, seed=5).run([])
    return {name: tally.bits for name, tally in point.tallies.items()}


@pytest.mark.parametrize(("users", "snr_db"), REFERENCE)
def test_reference_points(users, snr_db):
    expected = REFERENCE[users, snr_db]
    for name, count in simulate(ubp.OneRing(64, users), expected, snr_db, 10000).items():
        (ber, error), (low, high) = expected[name], count.interval()
        assert low - 1.96 * error <= ber <= high + 1.96 * error, name


def test_the_shipped_weights_do_what_they_are_for():
    names = ["layered", "layered_learned", "layered_plus", "ep"]
    layered, learned, plus, ep = simulate(ubp.OneRing(64, 48), names, -5, 8000).values()
    assert learned.errors < 0.7 * layered.errors
    assert plus.errors < 1.3 * ep.errors
    plus, ep = simulate(ubp.OneRing(64, 32), ["layered_plus", "ep"], 0, 3000, bits=4).values()
    assert plus.errors < 1.5 * ep.errors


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
    assert not warned("ep", narrow)
    assert not warned("layered", ubp.OneRing(64, 48))
    assert not warned("layered_plus", ubp.OneRing(64, 40))
