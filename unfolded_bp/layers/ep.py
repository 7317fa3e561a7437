"""Expectation propagation on the real-valued model (Cespedes et al., 2014): the paper's rival."""

from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn

from unfolded_bp.layers.damping import damp
from unfolded_bp.layers.observation import Observation
from unfolded_bp.layers.scalar import PerLayer, Scalar, per_layer, value_or
from unfolded_bp.layers.stage import Belief, FusedStage, Kernel
from unfolded_bp.modulation import Constellation
from unfolded_bp.planes import real_form, to_planes

LEAST_VARIANCE = 1e-6


class Likelihood(NamedTuple):
    """The likelihood's natural parameters, for the 2 M real unknowns."""

    gram: Float[Tensor, "D 1 K K"]  # 2 H^T H / N0
    matched: Float[Tensor, "D T K"]  # 2 H^T y / N0
    log_prior: Float[Tensor, "levels D T 2 M"] | None


class EpLayer(nn.Module):
    """One iteration: match the moments of the last cavities, then invert for new ones.

    The memory is each unknown's Gaussian site, as (precision, precision times mean).
    """

    def __init__(self, constellation: Constellation, scalars: dict[str, Scalar]) -> None:
        super().__init__()
        self.constellation, self.damping = constellation, scalars.get("damping")
        self.gain, self.floor = scalars.get("gain"), scalars.get("floor")

    def forward(self, belief: Belief, likelihood: Likelihood) -> Belief:
        gram, matched, log_prior = likelihood
        if belief.memory is not None:
            precision, shift = self._update_sites(belief, log_prior)
        elif log_prior is None:
            precision, shift = torch.full_like(matched[:, :1], 2.0), torch.zeros_like(matched)
        else:
            mean, variance = (each.flatten(-2) for each in self.constellation.moments_of(log_prior))
            precision = 1 / variance.clamp_min(LEAST_VARIANCE)
            shift = mean * precision
        covariance = torch.linalg.inv_ex(gram + precision.diag_embed()).inverse
        variance = covariance.diagonal(dim1=-2, dim2=-1)
        # The textbook cavity subtracts the site from the marginal. Sites reach 1e6, so these
        # equal forms, which do not, are needed in single precision.
        p = ((covariance * gram).sum(-1) / variance).clamp_min(0)
        centre = shift / precision.clamp_min(1)
        rest = centre * (1 - precision).clamp_min(0)
        step = _apply(covariance, matched - _apply(gram, centre) + rest)
        q = step / variance - rest + p * centre
        shape = (2, belief.q.shape[-1])
        return Belief(q.unflatten(-1, shape) / 2, p.unflatten(-1, shape) / 2, (precision, shift))

    def _update_sites(self, belief: Belief, log_prior: Tensor | None) -> tuple[Tensor, Tensor]:
        old_precision, old_shift = torch.broadcast_tensors(*belief.memory)
        gain = 1.0 if self.gain is None else self.gain()
        if log_prior is None:
            mean, variance = self.constellation.moments(belief.q, belief.p, gain)
        else:
            logits = gain * self.constellation.logits(belief.q, belief.p)
            mean, variance = self.constellation.moments_of(logits + log_prior)
        if self.floor is not None:
            variance = variance + self.floor() / (2 * belief.p + 1)
        variance = variance.clamp_min(LEAST_VARIANCE)
        precision = (1 / variance - 2 * belief.p).flatten(-2)
        shift = (mean / variance - 2 * belief.q).flatten(-2)
        valid = precision > 0
        return (
            damp(precision.where(valid, old_precision), old_precision, self.damping),
            damp(shift.where(valid, old_shift), old_shift, self.damping),
        )


class Ep(FusedStage):
    """EP iterations, each with a matrix inverse for every vector. They start from the prior.

    Args:
        layers: the number of iterations.
        damping: the weight on the old site. The paper's 0.2 is the weight on the new one.
        gain: a factor on the cavity's precision where moments are matched. Default: none.
        floor: added to the matched variance, as a share of the cavity's. Default: none.
    """

    takes_prior = stored_by_bare_name = True

    def __init__(
        self,
        constellation: Constellation,
        first: bool,
        layers: int,
        damping: PerLayer = 0.8,
        gain: PerLayer | None = None,
        floor: PerLayer | None = None,
    ) -> None:
        scalars = {"damping": per_layer("damping", damping, layers, 0.0, 1.0)}
        for name, value in (("gain", gain), ("floor", floor)):
            if value is not None:
                scalars[name] = per_layer(name, value, layers)
        super().__init__(
            EpLayer(constellation, {name: each[k] for name, each in scalars.items() if k})
            for k in range(layers)
        )
        self.constellation = constellation

    def prepare(self, observation: Observation) -> Likelihood:
        h, weight, prior = observation.h, 2 / observation.n0, observation.prior
        return Likelihood(
            (weight * real_form(h.mH @ h)).unsqueeze(1),
            weight * to_planes(observation.y @ h.conj()).flatten(-2),
            None if prior is None else self.constellation.log_prior(prior),
        )

    def kernel(self, vectors: int) -> Kernel:
        layers: Any = self.layers
        rows = [
            {
                "damping": value_or(layer.damping),
                "gain": value_or(layer.gain, 1.0),
                "floor": value_or(layer.floor),
                "least_variance": LEAST_VARIANCE,
            }
            for layer in layers
        ]
        return Kernel("ep", rows)


def _apply(matrix: Float[Tensor, "D #T K K"], x: Float[Tensor, "D T K"]) -> Float[Tensor, "D T K"]:
    return (matrix * x.unsqueeze(-2)).sum(-1)
