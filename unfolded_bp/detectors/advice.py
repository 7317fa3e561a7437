"""Warnings for a detector that is run where it is known, or not known, to do well."""

from collections.abc import Mapping
from typing import Any

import torch
from jaxtyping import Complex
from torch import Tensor

from unfolded_bp.detectors.inputs import Call
from unfolded_bp.errors import warn
from unfolded_bp.layers.observation import Observation
from unfolded_bp.layers.stage import Stage
from unfolded_bp.planes import power

_CHANNELS_EXAMINED = 8
_LEAST_RANK_SHARE, _LEAST_RANK_SHARE_FOR_AMP = 0.35, 0.7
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

    few = slice(_CHANNELS_EXAMINED)
    uses_plan = any(stage.uses_plan for stage in stages)
    is_delicate = any(stage.needs_weak_correlation for stage in stages)
    if not is_delicate and not any(stage.uses_beams for stage in stages):
        return
    if not power(call.h[few]).sum().isfinite():
        return
    plan = None if call.plan is None else call.plan[few]
    observation = Observation.normalised(call.y[few, :1], call.h[few], call.n0[few], plan)
    least = _LEAST_RANK_SHARE_FOR_AMP if is_delicate else _LEAST_RANK_SHARE
    if (share := rank_share(observation.h)) < least:
        warn(
            f"{name} does badly on channels as strongly correlated as these: their effective rank "
            f"is {share:.0%} of an i.i.d. channel's. Use layered_search"
        )
    elif uses_plan and (share := _coverage(observation)) < _LEAST_COVERAGE:
        warn(
            f"{name} does badly here: its beams catch only {share:.0%} of the channel's energy. "
            "Use layered_search, or choose disjoint beams (beams.shared=false)"
        )


def rank_share(h: Complex[Tensor, "D N M"]) -> float:
    """tr(G)^2 / |G|^2 of the users' correlation matrix G, over its value for i.i.d. entries."""
    antennas, users = h.shape[1:]
    directions = torch.nn.functional.normalize(h, dim=1)
    overlap = power(directions.mH @ directions).sum((1, 2)).mean()
    return float((users + users * (users - 1) / antennas) / overlap)


def _coverage(observation: Observation) -> float:
    energy = power(observation.on_plan_beams.xi).sum(-1)
    return float((energy * observation.beams_in_use).sum() / power(observation.h).sum())


def _near(antennas: int, users: int, trained_antennas: int, trained_users: int) -> bool:
    return (
        1 / _SIZE_FACTOR <= antennas / trained_antennas <= _SIZE_FACTOR
        and abs(users / antennas - trained_users / trained_antennas) <= _LOAD_MARGIN
    )
