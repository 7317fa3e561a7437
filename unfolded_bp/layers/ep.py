"""Expectation propagation on the real-valued model (Cespedes et al., 2014): the paper's rival."""

from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn

from unfolded_bp.errors import check_integer, check_number
from unfolded_bp.layers.damping import damp
from unfolded_bp.layers.observation import TINY, Observation, noise_floor
from unfolded_bp.layers.scalar import PerLayer, Scalar, per_layer, value_or
from unfolded_bp.layers.stage import Belief, FusedStage, Kernel, Sizes
from unfolded_bp.modulation import Constellation
from unfolded_bp.planes import real_form, to_planes

LEAST_VARIANCE = 1e-6
# A strong user's least variance is lower, so that it leaves the others less than this share of N0.
LEAST_LEFT_OVER = 0.01
# Between the levels of a dense constellation a new site's precision is 0 but for rounding, which
# must not decide whether it is taken. It is taken above this share of its cavity's precision.
LEAST_NEW_SHARE = 1e-3
# A decision leads by at most this factor on its lead at the witness, plus these nats.
WITNESS_GAIN, WITNESS_SLACK = 1.3, 0.5


class Memory(NamedTuple):
    """Each unknown's Gaussian site, and the witness's (q, p) once that layer has run."""

    precision: Float[Tensor, "D #T K"]
    shift: Float[Tensor, "D T K"]  # precision times mean
    witness: tuple[Tensor, Tensor] | None


class Likelihood(NamedTuple):
    """The likelihood's natural parameters for the 2 M real unknowns, in double precision.

    A cavity is a marginal less its site. Sites reach 1e6, which single precision cannot subtract.
    """

    gram: Float[Tensor, "D 1 K K"]  # 2 H^T H / N0
    matched: Float[Tensor, "D T K"]  # 2 H^T y / N0
    log_prior: Float[Tensor, "levels D T 2 M"] | None
    least_variance: Float[Tensor, "D 1 K"]


class EpLayer(nn.Module):
    """One iteration: match the moments of the last cavities, then invert for new ones."""

    def __init__(
        self,
        constellation: Constellation,
        scalars: dict[str, Scalar],
        least_site: float,
        is_witness: bool,
    ) -> None:
        super().__init__()
        self.least_site, self.is_witness = least_site, is_witness
        self.constellation, self.damping = constellation, scalars.get("damping")
        self.gain, self.floor = scalars.get("gain"), scalars.get("floor")

    def forward(self, belief: Belief, likelihood: Likelihood) -> Belief:
        gram, matched, log_prior, least_variance = likelihood
        if belief.memory is not None:
            precision, shift = self._update_sites(belief, likelihood)
        elif log_prior is None:
            precision, shift = torch.full_like(matched[:, :1], 2.0), torch.zeros_like(matched)
        else:
            mean, variance = (each.flatten(-2) for each in self.constellation.moments_of(log_prior))
            precision = 1 / torch.maximum(variance, least_variance)
            shift = mean * precision
        q, p = (
            each.unflatten(-1, belief.q.shape[-2:]).to(belief.q.dtype) / 2
            for each in _cavities(gram, matched, precision, shift)
        )
        witness = None if belief.memory is None else belief.memory.witness
        return Belief(q, p, Memory(precision, shift, (q, p) if self.is_witness else witness))

    def _update_sites(self, belief: Belief, likelihood: Likelihood) -> tuple[Tensor, Tensor]:
        old: Memory = belief.memory
        old_precision, old_shift = torch.broadcast_tensors(old.precision, old.shift)
        gain = 1.0 if self.gain is None else self.gain()
        if likelihood.log_prior is None:
            mean, variance = self.constellation.moments(belief.q, belief.p, gain)
        else:
            logits = gain * self.constellation.logits(belief.q, belief.p)
            mean, variance = self.constellation.moments_of(logits + likelihood.log_prior)
        if self.floor is not None:
            variance = variance + self.floor() / (2 * belief.p + 1)
        variance = torch.maximum(variance.flatten(-2), likelihood.least_variance)
        q, p = 2 * belief.q.flatten(-2), 2 * belief.p.flatten(-2)
        precision = (1 / variance - p).clamp_min(self.least_site)
        shift = mean.flatten(-2) * (precision + p) - q
        if not self.least_site:
            valid = precision > LEAST_NEW_SHARE * p
            precision, shift = precision.where(valid, old_precision), shift.where(valid, old_shift)
        return damp(precision, old_precision, self.damping), damp(shift, old_shift, self.damping)


class Ep(FusedStage):
    """EP iterations, each with a matrix inverse for every vector. They start from the prior.

    Args:
        layers: the number of iterations.
        damping: the weight on the old site. The paper's 0.2 is the weight on the new one.
        gain: a factor on the cavity's precision where moments are matched. Default: none.
        floor: added to the matched variance, as a share of the cavity's. Default: none.
        least_site: a new site's precision is raised to this, and its mean is still matched. The
            prior's is 2. Default: a site whose precision would be negative is not taken.
        witness: the number of a layer with a low gain. The output is no surer of a decision than
            that layer was, since later ones are also sure of a wrong answer. Default: none.
    """

    takes_prior = True

    def __init__(
        self,
        constellation: Constellation,
        first: bool,
        layers: int,
        damping: PerLayer = 0.8,
        gain: PerLayer | None = None,
        floor: PerLayer | None = None,
        least_site: float | None = None,
        witness: int | None = None,
    ) -> None:
        if witness is not None:
            check_integer("witness", witness)
        least = 0.0 if least_site is None else check_number("least_site", least_site, 1e-3)
        scalars = {"damping": per_layer("damping", damping, layers, 0.0, 1.0)}
        for name, value in (("gain", gain), ("floor", floor)):
            if value is not None:
                scalars[name] = per_layer(name, value, layers)
        super().__init__(
            EpLayer(
                constellation,
                {name: each[k] for name, each in scalars.items() if k},
                least,
                k + 1 == witness,
            )
            for k in range(layers)
        )
        self.constellation = constellation

    def prepare(self, observation: Observation) -> Likelihood:
        y, h = observation.y.to(torch.complex128), observation.h.to(torch.complex128)
        weight, prior = 2 / observation.n0.double(), observation.prior
        gram = (weight * real_form(h.mH @ h)).unsqueeze(1)
        strength = gram.diagonal(dim1=-2, dim2=-1)
        return Likelihood(
            gram,
            weight * to_planes(y @ h.conj()).flatten(-2),
            None if prior is None else self.constellation.log_prior(prior),
            1 / (strength / LEAST_LEFT_OVER).clamp_min(1 / LEAST_VARIANCE),
        )

    def soft_output(self, belief: Belief, prepared: Likelihood) -> Belief:
        """Limit each level's lead over its nearest rival by the lead that the witness gave it."""
        if belief.memory.witness is None:
            return belief
        spacing = 2 * self.constellation.half_spacing
        outermost = self.constellation.level_count // 2 - 1
        steps = (belief.q / (spacing * belief.p + TINY)).round().clamp(-outermost, outermost)
        lead, earlier = (
            2 * spacing * (q - steps * spacing * p)
            for q, p in ((belief.q, belief.p), belief.memory.witness)
        )
        most = WITNESS_GAIN * (earlier * lead.sign()).clamp_min(0) + WITNESS_SLACK
        scale = most / torch.maximum(lead.abs(), most)
        return Belief(scale * belief.q, scale * belief.p)

    def kernel(self, sizes: Sizes) -> Kernel:
        layers: Any = self.layers
        rows = [
            {
                "damping": value_or(layer.damping),
                "gain": value_or(layer.gain, 1.0),
                "floor": value_or(layer.floor),
                "least_site": layer.least_site,
                "is_witness": float(layer.is_witness),
                "witness_gain": WITNESS_GAIN,
                "witness_slack": WITNESS_SLACK,
                "least_variance": LEAST_VARIANCE,
                "least_left_over": LEAST_LEFT_OVER,
                "least_new_share": LEAST_NEW_SHARE,
            }
            for layer in layers
        ]
        return Kernel("ep", rows)


def _cavities(
    gram: Float[Tensor, "D 1 K K"],
    matched: Float[Tensor, "D T K"],
    precision: Float[Tensor, "D #T K"],
    shift: Float[Tensor, "D T K"],
) -> tuple[Float[Tensor, "D T K"], Float[Tensor, "D #T K"]]:
    """Each unknown's marginal without its own site: precision times mean, and precision."""
    identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
    # A singular Gram matrix has a factor only if the sites exceed its rounding.
    rounding = noise_floor(gram.shape[-1], gram.dtype) * gram.diagonal(dim1=-2, dim2=-1)
    precision = torch.maximum(precision, rounding)
    factor = torch.linalg.cholesky_ex(gram + precision.diag_embed()).L
    root = torch.linalg.solve_triangular(factor, identity, upper=False)  # of the covariance
    variance = root.square().sum(-2)
    mean = ((matched + shift).unsqueeze(-2) @ root.mT @ root).squeeze(-2)
    return mean / variance - shift, (1 / variance - precision).clamp_min(0)
