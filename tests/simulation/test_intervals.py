"""The interval's coverage, and crossings."""

import numpy as np
import pytest

from unfolded_bp.simulation.counts import ErrorCount
from unfolded_bp.simulation.crossing import crossing


def count_of(errors, trials=96, **options):
    count = ErrorCount(**options)
    count.add(list(map(int, errors)), trials)
    return count


@pytest.mark.parametrize("mean_burst", [1, 3, 8])
@pytest.mark.parametrize("bad_drops", [1, 10, 200])
def test_intervals_cover_the_true_rate_when_errors_come_in_bursts(bad_drops, mean_burst):
    rng, drops, runs = np.random.default_rng(0), 1000, 400
    truth, covered, widths = bad_drops * mean_burst / (drops * 96), 0, []
    for _ in range(runs):
        errors = (rng.random(drops) < bad_drops / drops) * rng.geometric(1 / mean_burst, drops)
        low, high = count_of(errors).interval()
        covered += low <= truth <= high
        widths.append((high - low) / truth)
    assert covered / runs >= 0.93  # 0.95, less two standard errors
    if bad_drops == 200:  # and the allowance for an unseen burst leaves it near the normal one
        assert np.mean(widths) < 1.35 * 2 * 1.96 * np.sqrt((2 - 1 / mean_burst) / bad_drops)


def test_repeats_of_a_channel_do_not_narrow_the_interval():
    rng, covered = np.random.default_rng(1), 0
    for _ in range(200):
        rates = rng.exponential(0.01, 30)
        count = count_of(rng.binomial(96, np.tile(rates, 50)), distinct=30)
        covered += count.interval().low <= 0.01 <= count.interval().high
    assert count.units == 30
    assert covered / 200 >= 0.92


def test_no_errors_give_an_upper_limit_and_one_unit_gives_nothing():
    low, high = count_of([0] * 1000).interval()
    assert low == 0
    assert high == pytest.approx(-np.log(0.025) * np.sqrt(96) / 96000)
    assert count_of([3, 5], distinct=1).interval() == (0, 1)


def test_a_crossing_is_interpolated_on_a_log_scale():
    curve = [(2.0, count_of([1] * 1000 + [0] * 99000, 100)), (0.0, count_of([1] * 10000, 100))]
    found = crossing(curve, 1e-3)
    assert found.snr_db == pytest.approx(1.0)
    assert 0.9 < found.low < 1.0 < found.high < 1.1
    assert crossing(curve, 1e-6) is None
