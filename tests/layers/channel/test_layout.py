"""What a slot's layout refuses."""

import math

import pytest
import torch
from slots import comb_layout

import unfolded_bp as ubp

GOOD = comb_layout(2, 96)


def with_pilots(change):
    pilots = GOOD.pilots.clone()
    change(pilots)
    return pilots, GOOD.is_data, 2


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ((GOOD.pilots[0], GOOD.is_data, 2), r"pilots must be \[symbols, subcarriers, streams\]"),
        ((GOOD.pilots, GOOD.is_data[:, :5], 2), "shapes do not fit"),
        ((GOOD.pilots != 0, GOOD.is_data, 2), "not a mask"),
        ((GOOD.pilots, torch.ones(14, 96), 2), "both a pilot and data"),
        ((GOOD.pilots, torch.zeros(14, 96), 2), "nothing to receive"),
        ((GOOD.pilots, GOOD.is_data, 3), "unknown bits_per_symbol 3"),
        ((GOOD.pilots, GOOD.is_data, [2, 2, 2]), "3 values for 2 streams"),
        ((GOOD.pilots, GOOD.is_data, 2, 30e3), "subcarrier_spacing_khz"),
        (with_pilots(lambda p: p[..., 1].zero_()), "stream 1 has data and no pilots"),
        (with_pilots(lambda p: p[:, 48:, 0].zero_()), "stream 0 .* in subcarriers 48 to 95"),
        (with_pilots(lambda p: p[..., 1].copy_(1j * p[..., 0])), "cannot tell streams 0, 1 apart"),
        (with_pilots(lambda p: p[2, 0].fill_(math.nan)), "NaN"),
    ],
)
def test_a_bad_layout_is_refused_by_its_cause(arguments, cause):
    with pytest.raises(ubp.UsageError, match=cause):
        ubp.SlotLayout(*arguments)
