"""From an observation, a prior and a guide to the tree that `search_tree.py` searches."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from unfolded_bp.layers.observation import IDLE_SHARE, Observation, noise_floor
from unfolded_bp.layers.search_tree import (
    WIDE_MARGIN,
    Tree,
    smallest_pivots_first,
)
from unfolded_bp.layers.stage import Belief
from unfolded_bp.modulation import Constellation
from unfolded_bp.planes import power, real_form, to_planes

PRIOR_FLOOR = 0.1  # added to a prior's variance, in units of w^2
BARRED = 1e6  # the cost of a level that an idle user may not take
# A user is weak below this share of the mean energy, if its neighbouring levels lie within a nat.
WEAK_SHARE = 0.1
FEW_USERS, SMALL_USERS = 8, 12  # the second on at least twice as many antennas
NOISY_USERS = 16  # with more, later stages still gain a little on noisy vectors


class Settings(NamedTuple):
    """What a search does not learn. The names are the kernel's columns."""

    paths: int = 0
    nodes: int = 0  # above 0 for a sphere decoder, whose list has nodes / K paths
    margin: float = 0.0
    ridge: float = 2.0  # l without a prior or a guide
    in_pairs: bool = False
    guide: float = 0.0
    guide_floor: float = 0.0
    best_path_decides: bool = False
    settle_below: float = -math.inf
    misfit_weight: float = 0.0
    evidence_weight: float = 0.0
    idle_share: float = IDLE_SHARE
    most_misfit: float = math.inf
    noise_weight: float = 0.0
    whole_up_to: int = 0
    skip_above: float = math.inf
    small: tuple[int, float] | None = None  # `paths` and `settle_below`

    def for_size(self, antennas: int, users: int, qam: Constellation) -> "Settings":
        """With the list and the doubt that such a system gets."""
        if (leaves := 2 ** (qam.bits_per_symbol * users)) <= self.whole_up_to:
            return self._replace(paths=leaves, margin=WIDE_MARGIN, skip_above=math.inf)
        sized = self if users <= FEW_USERS else self._replace(skip_above=math.inf)
        if self.small and users <= (SMALL_USERS if antennas >= 2 * users else FEW_USERS):
            return sized._replace(paths=self.small[0], settle_below=self.small[1])
        return sized if users <= NOISY_USERS else sized._replace(noise_weight=0.0)


def build_tree(
    qam: Constellation, settings: Settings, belief: Belief, seen: Observation, log_prior: Tensor
) -> tuple[Tree, Tensor, Tensor]:
    """The tree, its order of the unknowns, and the cost of a path that fits y by chance."""
    drops, vectors, _, users = belief.q.shape
    h, weight = seen.h.to(torch.complex128), 2 / seen.n0.double()
    ridge, shift = _stand_in(qam, settings, belief, seen, log_prior)
    matrix = (weight * real_form(h.mH @ h)).unsqueeze(1) + ridge.diag_embed()
    in_pairs = settings.in_pairs and seen.prior is None
    order = smallest_pivots_first(matrix.flatten(0, 1), in_pairs)
    matrix = matrix.flatten(0, 1).take_along_dim(order.unsqueeze(2), 1)
    factor = torch.linalg.cholesky_ex(matrix.take_along_dim(order.unsqueeze(1), 2)).L
    sharing = drops * vectors // len(factor)
    which = torch.arange(drops * vectors, device=h.device) // sharing
    order, size = order[which], 2 * users

    target = weight * to_planes(seen.y.to(h.dtype) @ h.conj()).flatten(-2) + shift
    target = target.flatten(0, 1).gather(1, order).view(len(factor), sharing, size)
    t = torch.linalg.solve_triangular(factor, target.mT, upper=False).mT.flatten(0, 1)
    levels = qam.levels(shift)
    own = shift.unsqueeze(-1) * levels - ridge.unsqueeze(-1) * levels.square() / 2
    # An idle user's levels all fit alike and would crowd the list, so it keeps the first one.
    barred = BARRED * (torch.arange(len(levels), device=h.device) > 0)
    log_prior = log_prior.where(~seen.idle(settings.idle_share)[:, :, None, :, None], -barred)
    own = (own - log_prior.flatten(2, 3)).flatten(0, 1).take_along_dim(order.unsqueeze(2), 1)
    factor, t = factor.to(own.dtype), t.to(own.dtype)
    by_chance = (shift.square() / ridge - ridge.log()).sum(-1).flatten() / 2
    by_chance = by_chance + factor.diagonal(dim1=1, dim2=2).log().sum(1)[which]
    # Doubt about a weak user's levels is no doubt about the search, so it is not counted.
    snr = (power(seen.h).sum(1, keepdim=True) / seen.n0).detach()
    weak = snr < (WEAK_SHARE / seen.n0).clamp_max(0.25 / qam.half_spacing**2)
    entropy = (2 * math.log(len(levels)) - snr.log1p()) * (weak & ~seen.idle(settings.idle_share))
    by_chance = by_chance + entropy.sum(-1).expand(drops, vectors).flatten()
    counted = ~weak.repeat(1, vectors, 2).flatten(0, 1).gather(1, order)
    return Tree(factor, which, t, own, counted, levels), order, by_chance


def _stand_in(
    qam: Constellation, settings: Settings, belief: Belief, seen: Observation, log_prior: Tensor
) -> tuple[Tensor, Tensor]:
    """Each unknown's (l, g). Where l is `[D, 1, K]`, one factor serves a channel's vectors."""
    unit = qam.half_spacing**2
    least = 2 * noise_floor(belief.q.shape[-1], belief.q.dtype) / seen.n0.unsqueeze(-1)
    ridge = least.detach().clamp_min(settings.ridge).expand_as(belief.q[:, :1])
    shift, log_prior = torch.zeros_like(belief.q), log_prior.movedim(-1, 0)
    if seen.prior is not None:
        mean, variance = qam.moments_of(log_prior)
        ridge = (1 / (variance + PRIOR_FLOOR * unit)).clamp_min(2.0)
        shift = ridge * mean
    if settings.guide:
        mean, variance = qam.moments_of(qam.logits(belief.q, belief.p) + log_prior)
        extra = settings.guide / (variance + settings.guide_floor * unit)
        ridge, shift = ridge + extra, shift + extra * mean
    return ridge.flatten(-2), shift.flatten(-2)
