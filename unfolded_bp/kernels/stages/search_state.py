"""What the two halves of the search kernel share: its table's columns, and its state."""

from typing import NamedTuple

from unfolded_bp.kernels.vector.memory import (
    Array,
)

COLUMNS = (
    *("paths", "nodes", "margin", "ridge", "in_pairs", "guide", "guide_floor", "prior_floor"),
    *("best_path_decides", "settle_below", "misfit_weight", "evidence_weight", "feature_limit"),
    *("dropped_weight", "dropped_slope", "memory", "gain", "knee", "guide_gain", "guide_knee"),
    *("guide_share", "guide_odds", "odds_by_lost", "odds_by_misfit", "odds_by_evidence"),
    *("most_evidence", "idle_share", "barred", "weak_share", "most_misfit", "wide_margin"),
    *("chance_excess", "noise_weight", "skip_above", "no_cost"),
)
PATHS, NODES, MARGIN, RIDGE, IN_PAIRS, GUIDE, GUIDE_FLOOR, PRIOR_FLOOR = range(8)
BEST_PATH_DECIDES, SETTLE_BELOW, MISFIT_WEIGHT, EVIDENCE_WEIGHT, FEATURE_LIMIT = range(8, 13)
DROPPED_WEIGHT, DROPPED_SLOPE, MEMORY, GAIN, KNEE, GUIDE_GAIN, GUIDE_KNEE = range(13, 20)
GUIDE_SHARE, GUIDE_ODDS, ODDS_BY_LOST, ODDS_BY_MISFIT, ODDS_BY_EVIDENCE = range(20, 25)
MOST_EVIDENCE, IDLE_SHARE, BARRED, WEAK_SHARE, MOST_MISFIT, WIDE_MARGIN = range(25, 31)
CHANCE_EXCESS, NOISE_WEIGHT, SKIP_ABOVE, NO_COST = range(31, 35)
# `Carried.kept` has a row for each level's weight, then the best candidate, then these numbers.
COST, CHANCE, EXCESS = range(3)


class State(NamedTuple):
    """One vector's quantities, each `[2, M]` unless it says otherwise."""

    ridge: Array
    matched: Array  # H^H y
    target: Array  # z + g, and later H^H (y - H x)
    bias: Array
    x: Array
    energy: Array  # [M] |h|^2 / N0
    gram: Array  # [M, 2, M]
    own: Array  # [levels, 2, M]
    mass: Array  # [levels, 2, M]
    idle: float  # the `energy` below which a user is idle
    live: int  # antennas that hear some user
