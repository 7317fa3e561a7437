"""Following the strongest interferer's direction through a cell, as a line in time and frequency.

A null that is fixed over a cell lets through whatever the interferer's channel has moved.
"""

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor
from torch.nn.functional import normalize, pad

from unfolded_bp.layers.channel.colour import Drift
from unfolded_bp.layers.channel.windows import Windows
from unfolded_bp.planes import power

_POWER_STEPS = 6
_SIGNIFICANCE = 1.5  # a slope's power must be this many times its error's
_USUAL_SLOPE = 0.1  # of a direction, from one symbol or subcarrier to the next


def may_exceed(
    covariance: Complex[Tensor, "D C N N"], least: Float[Tensor, "D C"]
) -> Int[Tensor, "V 2"]:
    """The slots and cells in which some direction has more than the power `least`."""
    identity = torch.eye(covariance.shape[-1], device=least.device)
    return torch.linalg.cholesky_ex(least[..., None, None] * identity - covariance).info.nonzero()


def without_drift(
    rows: Complex[Tensor, "V E N"],
    shares: Float[Tensor, "V E"],
    places: Float[Tensor, "2 E"],
    least: Float[Tensor, " V"],
    chosen: Int[Tensor, "V 2"],
    cells: Windows,
    size: tuple[int, int],
) -> tuple[Complex[Tensor, "V E N"], Drift]:
    """The residuals of V cells as they would be if that direction stood still, and how it moves.

    Args:
        shares: of the rows in their cell's covariance.
        places: each row's symbol, and its distance in subcarriers from its cell's middle.
        least: the power below which a direction is no interferer.
        chosen: each one's slot and cell.
        size: the number of slots, and of their symbols.
    """
    lead = _strongest((rows * shares[..., None]).mT @ rows.conj())
    sent = (rows @ lead.conj()[..., None])[..., 0]
    pulls = shares * power(sent)
    strength = pulls.sum(-1).clamp_min(1e-30)
    gate, rest = (1 - least / strength).clamp_min(0), rows - sent[..., None] * lead[:, None]
    left = (shares * power(rest).sum(-1)).sum(-1)
    steps = (torch.arange(count).to(places) for count in (size[1], cells.width))
    grids = next(steps)[:, None], next(steps) - (cells.width - 1) / 2
    changes = []
    for along, grid in zip(places, grids, strict=True):
        centre = (pulls * along).sum(-1) / strength
        arm = along - centre[..., None]
        spread = (pulls * arm.square()).sum(-1).clamp_min(1e-30)
        slope = ((shares * arm * sent.conj())[:, None] @ rest)[:, 0] / spread[..., None]
        error = left * (shares * pulls * arm.square()).sum(-1) / spread / spread
        trust = (1 - _SIGNIFICANCE * error / power(slope).sum(-1)).clamp_min(0)
        slope = slope * (gate * trust / (1 + error / _USUAL_SLOPE**2)).nan_to_num()[..., None]
        rows = rows - (arm * sent)[..., None] * slope[:, None]
        changes.append((grid - centre[..., None, None])[..., None] * slope[:, None, None])
    change = changes[0] + changes[1]
    change = change / power(change).sum(-1, keepdim=True).clamp_min(1).sqrt()
    numbers = chosen.new_full((size[0], len(cells.starts)), -1)
    numbers[*chosen.T] = torch.arange(len(chosen), device=chosen.device)
    return rows, Drift(numbers, pad(lead, (0, 0, 0, 1)), pad(change, (0,) * 7 + (1,)))


def _strongest(covariance: Complex[Tensor, "V N N"]) -> Complex[Tensor, "V N"]:
    """The leading eigenvector, by powers of the matrix."""
    loudest = covariance.diagonal(dim1=-2, dim2=-1).real.argmax(-1)
    vector = covariance.take_along_dim(loudest[..., None, None], -1)
    for _ in range(_POWER_STEPS):
        vector = covariance @ normalize(vector, dim=-2)
    return normalize(vector[..., 0], dim=-1)
