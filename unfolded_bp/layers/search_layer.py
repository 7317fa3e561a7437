"""List search: K-best with MMSE ordering, and a sphere decoder on the same tree.

The search is classical (Wubben, Bohnke, Kuhn, Kammeyer, VTC 2003; Guo, Nilsson, JSAC 2006), and
`search_tree.py` has its equations. This file adds what makes it a stage: a soft output that
trains, and the test that settles a vector.
"""

from dataclasses import replace

import torch
from jaxtyping import Bool, Float
from torch import Tensor, nn

from unfolded_bp.errors import check_number
from unfolded_bp.layers.observation import Found, Observation
from unfolded_bp.layers.scalar import Scalar
from unfolded_bp.layers.search_model import Settings, build_tree
from unfolded_bp.layers.search_tree import (
    LEAST_LOG_WEIGHT,
    WIDE_MARGIN,
    Descent,
    Tree,
    descend,
)
from unfolded_bp.layers.stage import Belief
from unfolded_bp.modulation import Constellation
from unfolded_bp.planes import power, to_planes

LEAST_MASS = 2.0**-80  # so that LLRs end near 55
LEAST_LLR = 1e-3  # of a decision that the best path alone makes
FEATURE_LIMIT = 10.0
MOST_EVIDENCE = 3.0  # a better fit than this does not make a few wrong levels less likely
CHANCE_EXCESS = 1.25  # the true N0 seldom gives more, and a list without a margin is slow
NO_COST = 2.0**100  # of a candidate that was never sought
_LISTED_AT_ONCE = 2**25  # vectors x paths x unknowns x levels


class SearchLayer(nn.Module):
    """One search, and the soft output of all searches so far. Its memory is a `Found`."""

    def __init__(
        self, constellation: Constellation, settings: Settings, starts: dict[str, float]
    ) -> None:
        super().__init__()
        self.constellation, self.settings = constellation, settings
        for name, start in starts.items():
            self.add_module(name, Scalar(check_number(name, start, 0)))

    def forward(self, belief: Belief, seen: Observation) -> Belief:
        qam, (drops, vectors, _, users) = self.constellation, belief.q.shape
        if not drops * vectors:
            return self._nothing(belief)
        uniform = belief.q.new_zeros(drops, vectors, users, qam.bits_per_symbol)
        prior = uniform if seen.prior is None else seen.prior
        log_prior = qam.log_prior(prior).movedim(0, -1)
        seen, idle = replace(seen, y=seen.y * seen.live), seen.idle(self.settings.idle_share)
        found, lost = self._search(belief, seen, log_prior)

        # Each level's evidence if all other unknowns keep the best candidate's levels.
        residual, n0 = seen.residual(found.x), seen.n0.unsqueeze(-1)
        p = power(seen.h).sum(1)[:, None, None] / n0
        q = to_planes(residual @ seen.h.conj()) / n0 + p * found.x
        logits = qam.logits(q, p).movedim(0, -1) + log_prior
        changed = logits - _at(logits, found.x, qam)
        searched = found.mass * ~idle[:, :, None, :, None]
        mass = torch.maximum(searched, changed.clamp(LEAST_LOG_WEIGHT, 30.0).exp())

        scale = seen.sizes_in_use[0][..., 0].sqrt()
        deviations = power(residual).sum(-1) / seen.n0[..., 0] / scale - scale
        excess = ((deviations + scale) / (self.settings.most_misfit + scale)).clamp_min(1).detach()
        misfit = _feature(deviations)
        evidence = _feature((found.chance - found.cost) / scale).clamp_max(MOST_EVIDENCE)
        log_lost = (lost + LEAST_MASS).log()
        doubt = log_lost + self.settings.misfit_weight * misfit
        doubt = doubt - self.settings.evidence_weight * evidence
        sized = self.settings.for_size(seen.h.shape[1], seen.h.shape[2], qam)
        noisiness = _noisiness(p[:, :, 0], idle, qam)
        doubt = doubt - sized.noise_weight * noisiness
        settled = found.settled if self.settings.nodes else doubt < sized.settle_below

        llr = _llr(mass, qam)
        if self.settings.nodes and seen.found is not None:
            # All rivals within the margin were visited. Of others, the search before knows more.
            is_exact = settled[..., None, None] & (llr.abs() < self.settings.margin)
            llr = llr.where(is_exact, seen.found.llr + prior)
        if self.settings.best_path_decides:
            llr = llr.where(idle.unsqueeze(-1), _with_signs_of(found.x, llr, qam))
        llr = self._tempered(llr - prior, "gain", "knee")
        if self.settings.guide:
            guide = qam.logits(belief.q, belief.p).movedim(0, -1) + log_prior
            guide = _llr(
                (guide - guide.amax(-1, keepdim=True)).clamp_min(LEAST_LOG_WEIGHT).exp(), qam
            )
            log_odds = self._value("guide_odds").log() + self._value("odds_by_lost") * log_lost
            log_odds = log_odds + self._value("odds_by_misfit") * misfit
            share = torch.sigmoid(log_odds - self._value("odds_by_evidence") * evidence)
            guide = self._tempered(guide - prior, "guide_gain", "guide_knee")
            share = share[..., None, None]
            llr = (1 - share) * llr + (share + self._value("guide_share")) * guide
        llr = llr * (p[:, :, 0, :, None] > 0) / excess[..., None, None].sqrt()
        found = found._replace(mass=mass, settled=settled, excess=excess, llr=llr)
        if sized.skip_above < 1:
            found = _forgotten(found, noisiness > sized.skip_above)
        return Belief(q, p, found, llr)

    def _search(self, belief: Belief, seen: Observation, log_prior: Tensor) -> tuple[Found, Tensor]:
        """Search each vector's tree, and pool the result with that of earlier searches."""
        qam, shape, earlier = self.constellation, belief.q.shape, seen.found
        tree, order, by_chance = build_tree(qam, self.settings, belief, seen, log_prior)
        radius = None
        if self.settings.nodes:
            radius = torch.full_like(by_chance, torch.inf)
            if earlier is not None:
                choice = _index(earlier.x, qam).flatten(0, 1).flatten(1).gather(1, order)
                radius = tree.cost_of(choice).detach()
        sized = self.settings.for_size(seen.h.shape[1], seen.h.shape[2], qam)
        margin = torch.full_like(by_chance, sized.margin)
        if earlier is not None and radius is None:  # nats mean nothing where N0 is understated
            margin = margin.where(earlier.excess.flatten() <= CHANCE_EXCESS, WIDE_MARGIN)
        descent = self._descend(tree, sized.paths, margin, radius)
        back = order.argsort(1)
        x = tree.levels[descent.choice.gather(1, back)].view(shape)
        mass = descent.mass.take_along_dim(back.unsqueeze(2), 1).view(*shape, -1)
        cost = power(seen.residual(x)).sum(-1) / seen.n0[..., 0]
        cost = cost - _at(log_prior, x, qam).sum((-3, -2, -1))
        chance = cost + (by_chance - descent.cost).view_as(cost)
        proved, llr = ~descent.overflowed.view_as(cost), _llr(mass.detach(), qam)
        found = Found(x, cost, chance, mass, proved, torch.ones_like(cost), llr)
        if earlier is not None:
            best = torch.minimum(cost, earlier.cost)
            new, old = (
                (best - each.cost).clamp_min(LEAST_LOG_WEIGHT).exp()[..., None, None, None]
                * each.mass
                for each in (found, earlier)
            )
            x = x.where((cost < earlier.cost)[..., None, None], earlier.x)
            mass = torch.maximum(new, self._value("memory") * old)
            chance = earlier.chance.where(earlier.cost < NO_COST, chance)
            found = found._replace(x=x, cost=best, chance=chance, mass=mass)
        return found, descent.lost.view_as(cost)

    def _descend(self, tree: Tree, paths: int, margin: Tensor, radius: Tensor | None) -> Descent:
        """`descend`, on as many vectors at a time as the memory allows."""
        count, size, width = tree.own.shape
        paths = paths or max(1, self.settings.nodes // size)
        step = max(1, _LISTED_AT_ONCE // (paths * size * width))
        dropped, parts = (self._value("dropped_weight"), self._value("dropped_slope")), []
        for some in (slice(start, start + step) for start in range(0, count, step)):
            within = None if radius is None else radius[some]
            parts.append(descend(tree.only(some), paths, margin[some], within, dropped))
        return Descent(*(torch.cat(each) for each in zip(*parts, strict=True)))

    def _tempered(self, llr: Tensor, gain: str, knee: str) -> Tensor:
        llr = self._value(gain) * llr
        return llr * (1 + (llr / self._value(knee)).square()).rsqrt().sqrt()

    def _value(self, name: str) -> Tensor:
        """A scalar of this layer. One that is absent is a factor of 1."""
        scalar = getattr(self, name, None)
        value: Tensor = torch.ones_like(self._value("gain")) if scalar is None else scalar()
        return value

    def _nothing(self, belief: Belief) -> Belief:
        """The result for an empty batch."""
        q, cost = belief.q, belief.q.sum((-2, -1))
        mass = q.new_zeros(*q.shape, self.constellation.level_count)
        llr = self.constellation.llr(q, belief.p)
        return Belief(q, belief.p, Found(q, cost, cost, mass, cost > 0, cost, llr), llr)


def _forgotten(found: Found, is_skipped: Bool[Tensor, "D 1"]) -> Found:
    """As if nothing had been found of these vectors, so that the kernels need not look."""
    return found._replace(
        cost=found.cost.masked_fill(is_skipped, NO_COST),
        mass=found.mass * ~is_skipped[..., None, None, None],
        settled=found.settled & ~is_skipped,
        excess=found.excess.masked_fill(is_skipped, 1),
    )


def _llr(mass: Float[Tensor, "D T 2 M levels"], qam: Constellation) -> Tensor:
    return qam.llr_of(mass.clamp_min(LEAST_MASS).log().movedim(-1, 0))


def _with_signs_of(x: Float[Tensor, "D T 2 M"], llr: Tensor, qam: Constellation) -> Tensor:
    """LLRs that decide for x. Those that disagree become next to 0."""
    alone = qam.levels(x) == x.unsqueeze(-1)
    sign = _llr(alone.to(x.dtype), qam).sign()
    return sign * (sign * llr).clamp_min(LEAST_LLR)


def _index(x: Float[Tensor, "D T 2 M"], qam: Constellation) -> Tensor:
    return (x.unsqueeze(-1) - qam.levels(x)).abs().argmin(-1)


def _at(by_level: Float[Tensor, "D T 2 M levels"], x: Tensor, qam: Constellation) -> Tensor:
    return by_level.gather(-1, _index(x, qam).unsqueeze(-1))


def _noisiness(
    snr: Float[Tensor, "D 1 M"], idle: Bool[Tensor, "D 1 M"], qam: Constellation
) -> Float[Tensor, "D 1"]:
    """Chernoff's bound on mistaking a level without any interference, as a mean over the users."""
    bounds = (-(qam.half_spacing**2) * snr.detach()).exp() * ~idle
    return bounds.sum(-1) / (~idle).sum(-1).clamp_min(1)


def _feature(value: Tensor) -> Tensor:
    return value.detach().clamp(-FEATURE_LIMIT, FEATURE_LIMIT)
