"""A Wiener filter over the antennas: in DFT beams, as the paper detects, or by a covariance."""

from dataclasses import replace
from typing import NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor, nn

from unfolded_bp.beams import dft
from unfolded_bp.layers.channel.basis import Posterior
from unfolded_bp.layers.channel.eigen import eigh
from unfolded_bp.layers.channel.profiles import Profile, Refit, refits
from unfolded_bp.layers.channel.stage import ChannelStage, Slot, SlotBelief
from unfolded_bp.layers.channel.wiener import Wiener, with_channel
from unfolded_bp.layers.channel.yardsticks import Lmmse
from unfolded_bp.layers.scalar import PerLayer, Scalar, per_layer
from unfolded_bp.planes import energy_of, power
from unfolded_bp.tools.tensors import needs_derivative

_CLOSE = 5e-4  # eigenvalues closer than this pass no gradient to their vectors
_LEAST_POWER = 1e-6
_MOST_RISE, _HALF_RISE_SNR = 2.0, 3.0
_MOST_ERROR = 2.0  # over Wiener's: the beams share out a power that it has already fitted


class _Modes(NamedTuple):
    """A stream's posterior as K x N independent numbers, each with a prior variance of 1."""

    root: Complex[Tensor, "D W M K K"]
    mean: Complex[Tensor, "D W M K N"]
    variance: Float[Tensor, "D W M K 1"]
    beams: Complex[Tensor, "*each N N"]  # as columns
    energy: Float[Tensor, "D W M K N"]  # of the mean
    powers: Profile | None  # that a given covariance has in them

    def gain(self, powers: Profile) -> Float[Tensor, "D W M K N"]:
        """The factor on mean and variance if the prior variances are `powers` instead."""
        prior = powers[:, None, :, None]
        return prior / (prior + (1 - prior) * self.variance)


class BeamLayer(nn.Module):
    """Refit each stream's powers in the beams. A beam also learns from its two neighbours."""

    def __init__(self, beams: Refit, neighbours: Scalar) -> None:
        super().__init__()
        self.beams, self.neighbours = beams, neighbours

    def forward(self, belief: SlotBelief, modes: _Modes) -> SlotBelief:
        if modes.powers is not None:
            return belief
        if (powers := belief.memory.beams) is None:
            powers = torch.ones_like(modes.mean.real[:, 0, :, 0])
        gain = modes.gain(powers)
        energy = (gain.square() * modes.energy).sum((1, 3))
        seen = ((1 - modes.variance) * gain).sum((1, 3))
        energy, seen = (
            each + self.neighbours() * (each.roll(1, -1) + each.roll(-1, -1))
            for each in (energy, seen)
        )
        powers = self.beams(powers, energy / powers, seen).clamp_min(_LEAST_POWER)
        return replace(belief, memory=belief.memory._replace(beams=powers))


class Beams(ChannelStage):
    """Takes the noise out of the beams in which a stream has no power. It follows `Wiener`.

    Where the receiver is given a `covariance`, its eigenvectors are the beams, and the layers have
    nothing to learn.

    Args:
        step, inertia, network: of each layer's refit, as `Refit` explains them.
        neighbours: the weight of the evidence in the two beams beside a beam.
    """

    follows = (Wiener, Lmmse)

    def __init__(
        self,
        first: bool,
        layers: int,
        step: PerLayer = 1.0,
        inertia: PerLayer = 0.2,
        network: int = 0,
        neighbours: PerLayer = 0.25,
    ) -> None:
        rules = refits(layers, step, inertia, network, is_circular=True)
        super().__init__(map(BeamLayer, rules, per_layer("neighbours", neighbours, layers)))

    def prepare(self, belief: SlotBelief, slot: Slot) -> _Modes:
        root, mean, covariance, _ = belief.memory.posterior
        variance, vectors = _eigen(covariance)
        if slot.covariance is None:
            identity = torch.eye(mean.shape[-1], dtype=mean.dtype, device=mean.device)
            powers, beams = None, dft(identity, -2).mH
        else:
            powers, beams = torch.linalg.eigh(slot.covariance.detach().to(mean.dtype))
            mean_power = powers.mean(-1, keepdim=True).clamp_min(1e-30)
            powers = (powers / mean_power).clamp_min(_LEAST_POWER)
            beams = beams[:, None]
        in_modes = vectors.mH @ mean @ beams.conj()
        variance = variance.clamp(1e-12, 1)[..., None]
        return _Modes(root @ vectors, in_modes, variance, beams, power(in_modes), powers)

    def soft_output(self, belief: SlotBelief, prepared: _Modes) -> SlotBelief:
        gain = prepared.gain(belief.memory.beams if prepared.powers is None else prepared.powers)
        variance = gain.mean(-1).clamp_max(_MOST_ERROR) * prepared.variance[..., 0]
        variance = variance.to(prepared.mean.dtype)
        if prepared.powers is None:
            # At a high SNR, what raises a mode that is hardly seen raises the model's own errors.
            snr = energy_of(prepared.root.flatten(-2)) / belief.n0.view(-1, 1, 1)
            gain = gain.minimum(1 + _MOST_RISE / (1 + snr / _HALF_RISE_SNR)[..., None, None])
        mean = (gain.to(variance.dtype) * prepared.mean) @ prepared.beams.mT
        return with_channel(belief, Posterior(prepared.root, mean, variance.diag_embed()))


def _eigen(matrix: Complex[Tensor, "*batch K K"]) -> tuple[Tensor, Tensor]:
    """`eigh`, with a derivative that stays finite where eigenvalues meet, as unseen modes' do."""
    if not needs_derivative(matrix):
        return eigh(matrix.nan_to_num())
    values, vectors = torch.linalg.eigh(matrix.detach().nan_to_num())
    change = vectors.mH @ (matrix - matrix.detach()) @ vectors
    gaps = values[..., None, :] - values[..., :, None]
    closeness = _CLOSE * (values[..., None, :] + values[..., :, None]).clamp_min(1e-12)
    turn = change * (gaps / (gaps.square() + closeness.square()))
    return values + change.diagonal(dim1=-2, dim2=-1).real, vectors + vectors @ turn
