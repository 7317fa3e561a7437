"""Warnings for a detector that is run where it is known, or not known, to do well."""

import math
from collections.abc import Mapping
from typing import Any

import torch

from unfolded_bp.detectors.inputs import Call
from unfolded_bp.errors import warn
from unfolded_bp.layers.observation import Observation
from unfolded_bp.layers.stage import Stage
from unfolded_bp.planes import power

_CHANNELS_EXAMINED = 8
_BEAMS_RANK_SHARE = 0.35
_MOST_SPREAD_DB = 9.0
_LEAST_COVERAGE = 0.8
_SIZE_FACTOR, _LOAD_MARGIN = 1.5, 0.2


@torch.no_grad()
def warn_about(
    description: Mapping[str, Any],
    stages: list[Stage],
    trained_for: list[dict[str, Any]],
    call: Call,
) -> None:
    """Judge a call by its size and by its first few channels."""
    name, (antennas, users) = description["name"], call.h.shape[1:]
    if description.get("universal"):
        return
    sizes = sorted({(each["antennas"], each["users"]) for each in trained_for})
    if sizes and not any(_near(antennas, users, *size) for size in sizes):
        listed = ", ".join(f"{n} x {m}" for n, m in sizes)
        warn(f"{name} was trained for {listed} (antennas x users), far from {antennas} x {users}")

    few, uses_plan = slice(_CHANNELS_EXAMINED), any(stage.uses_plan for stage in stages)
    least_rank = max(_BEAMS_RANK_SHARE if s.uses_beams else s.least_rank_share for s in stages)
    needs_equal_powers = uses_plan or any(stage.needs_equal_powers for stage in stages)
    if not (least_rank or needs_equal_powers) or not 0 < power(call.h[few]).sum() < math.inf:
        return
    plan = None if call.plan is None else call.plan[few]
    seen = Observation.normalised(call.y[few, :1], call.h[few], call.n0[few], plan)
    if needs_equal_powers and (spread := _spread_db(seen)) > _MOST_SPREAD_DB:
        warn(
            f"{name} needs users of about equal power, and here the strongest is {spread:.0f} dB "
            "above the others. Use layered_search"
        )
    elif (share := rank_share(seen)) < least_rank:
        warn(
            f"{name} does badly on channels as strongly correlated as these: their effective rank "
            f"is {share:.0%} of an i.i.d. channel's. Use layered_search"
        )
    elif uses_plan and (share := _coverage(seen)) < _LEAST_COVERAGE:
        warn(
            f"{name} does badly here: its beams catch only {share:.0%} of the channel's energy. "
            "Use layered_search, or choose disjoint beams (beams.shared=false)"
        )


def rank_share(seen: Observation) -> float:
    """tr(G)^2 / |G|^2 of the users' correlation matrix G, over its value for i.i.d. entries."""
    antennas, users = seen.sizes_in_use
    directions = torch.nn.functional.normalize(seen.without_idle().h, dim=1)
    overlap = power(directions.mH @ directions).sum()
    return float((users + users * (users - 1) / antennas).sum() / overlap)


def _spread_db(seen: Observation) -> float:
    """The strongest user over the median of the others, in the median channel."""
    energy = power(seen.without_idle().h).sum(1).sort(descending=True).values
    others = energy[:, 1:].where(energy[:, 1:] > 0, torch.nan)
    # CUDA's median along an axis is refused in a deterministic training, and these are sorted.
    middle = (others > 0).sum(1, keepdim=True) // 2
    ratios = energy[:, :1] / others.gather(1, middle) if others.numel() else energy[:, 0] * 0
    return float(10 * ratios.nanmedian().log10())


def _coverage(observation: Observation) -> float:
    energy = power(observation.on_plan_beams.xi).sum(-1)
    return float((energy * observation.beams_in_use).sum() / power(observation.h).sum())


def _near(antennas: int, users: int, trained_antennas: int, trained_users: int) -> bool:
    return (
        1 / _SIZE_FACTOR <= antennas / trained_antennas <= _SIZE_FACTOR
        and abs(users / antennas - trained_users / trained_antennas) <= _LOAD_MARGIN
    )
