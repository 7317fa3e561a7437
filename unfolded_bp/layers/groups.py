"""Each group's share of the beam-domain model, for the two MMSE-BP families."""

from dataclasses import dataclass

import torch
from jaxtyping import Complex, Int
from torch import Tensor

from unfolded_bp.layers.observation import Observation

SCOPES = ("groups", "array")


@dataclass(frozen=True)
class Groups:
    """r_g and Xi_g of eq. (7), and the sets S_g of eq. (8)."""

    r: Complex[Tensor, "D G B T"]
    xi: Complex[Tensor, "D G B M"]
    users: Int[Tensor, "D G S"]

    @property
    def selected(self) -> Complex[Tensor, "D G B S"]:
        """The columns of Xi_g that belong to S_g."""
        # take_along_dim would fix the batch's size in an exported program.
        return self.xi.gather(-1, self.users.unsqueeze(-2).expand(-1, -1, self.xi.shape[-2], -1))


def split_into_groups(observation: Observation, scope: str) -> Groups:
    """The plan's groups, or for the scope `array` one group of all antennas and all users."""
    if scope == "array":
        drops, _, users = observation.h.shape
        everyone = torch.arange(users, device=observation.h.device).expand(drops, 1, users)
        return Groups(observation.y.mT.unsqueeze(1), observation.h.unsqueeze(1), everyone)
    r, xi = observation.on_plan_beams
    plan = observation.plan
    drop = torch.arange(xi.shape[0], device=xi.device)[:, None, None]
    return Groups(r.mT[drop, plan.beams], xi[drop, plan.beams], plan.users)
