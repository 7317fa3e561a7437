"""Following the strongest interferer's direction through a cell, as a line in time and frequency.

A null that is fixed over a cell lets through whatever the interferer's channel has moved.
"""

import torch
from jaxtyping import Complex, Float
from torch import Tensor
from torch.nn.functional import normalize

from unfolded_bp.layers.channel.colour import Drift
from unfolded_bp.layers.channel.windows import Windows
from unfolded_bp.planes import power

_POWER_STEPS = 6
_SIGNIFICANCE = 1.5  # a slope's power must be this many times its error's
_USUAL_SLOPE = 0.1  # of a direction, from one symbol or subcarrier to the next


def without_drift(
    rows: Complex[Tensor, "D C E N"],
    shares: Float[Tensor, "D C E"],
    places: Float[Tensor, "2 E"],
    least: Float[Tensor, "D C"],
    cells: Windows,
    symbols: int,
) -> tuple[Complex[Tensor, "D C E N"], Drift | None]:
    """The residuals as they would be if that direction stood still, and how it moves.

    Args:
        shares: of the rows in their cell's covariance.
        places: each row's symbol, and its distance in subcarriers from its cell's middle.
        least: the power below which a direction is no interferer.
    """
    lead = _strongest((rows * shares[..., None]).mT @ rows.conj())
    sent = (rows @ lead.conj()[..., None])[..., 0]
    pulls = shares * power(sent)
    strength = pulls.sum(-1).clamp_min(1e-30)
    if not (gate := (1 - least / strength).clamp_min(0)).any():
        return rows, None
    rest = rows - sent[..., None] * lead[:, :, None]
    left = (shares * power(rest).sum(-1)).sum(-1)
    steps = (torch.arange(count).to(places) for count in (symbols, cells.width))
    grids = next(steps)[:, None], next(steps) - (cells.width - 1) / 2
    changes = []
    for along, grid in zip(places, grids, strict=True):
        centre = (pulls * along).sum(-1) / strength
        arm = along - centre[..., None]
        spread = (pulls * arm.square()).sum(-1).clamp_min(1e-30)
        slope = ((shares * arm * sent.conj())[:, :, None] @ rest)[:, :, 0] / spread[..., None]
        error = left * (shares * pulls * arm.square()).sum(-1) / spread / spread
        trust = (1 - _SIGNIFICANCE * error / power(slope).sum(-1)).clamp_min(0)
        slope = slope * (gate * trust / (1 + error / _USUAL_SLOPE**2)).nan_to_num()[..., None]
        rows = rows - (arm * sent)[..., None] * slope[:, :, None]
        changes.append((grid - centre[..., None, None])[..., None] * slope[:, :, None, None])
    change = cells.join((changes[0] + changes[1]).transpose(1, 2), 2)
    change = change / power(change).sum(-1, keepdim=True).clamp_min(1).sqrt()
    return rows, Drift(lead[:, cells.owners(lead.device)], change)


def _strongest(covariance: Complex[Tensor, "D C N N"]) -> Complex[Tensor, "D C N"]:
    """The leading eigenvector, by powers of the matrix."""
    loudest = covariance.diagonal(dim1=-2, dim2=-1).real.argmax(-1)
    vector = covariance.take_along_dim(loudest[..., None, None], -1)
    for _ in range(_POWER_STEPS):
        vector = covariance @ normalize(vector, dim=-2)
    return normalize(vector[..., 0], dim=-1)
