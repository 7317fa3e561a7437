"""MMSE-BP whose filter assumes its own prior variance in each layer. Not in the paper.

Layer k uses Psi_g = v_k Xi_g Xi_g^H + N0 I in place of eq. (16). On the eigenvectors of
Xi_g Xi_g^H that matrix is diagonal, so one decomposition a group and channel serves all layers.
"""

from typing import NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn

from unfolded_bp.errors import one_of
from unfolded_bp.layers.activation import Activation
from unfolded_bp.layers.damping import damp
from unfolded_bp.layers.groups import SCOPES, split_into_groups
from unfolded_bp.layers.observation import Observation
from unfolded_bp.layers.scalar import PerLayer, Scalar, per_layer
from unfolded_bp.layers.stage import Belief, Stage
from unfolded_bp.modulation import Constellation
from unfolded_bp.planes import multiply, power, real_form, to_planes


class Spectrum(NamedTuple):
    """Each group's model on its E eigenvectors; GE counts those of all groups."""

    r: Float[Tensor, "D T 2 GE"]
    xi: Float[Tensor, "D 2*GE 2*M"]  # in real form
    selected_power: Float[Tensor, "D G E M"]  # |xi|^2 for the users of S_g, else 0
    selected: Float[Tensor, "D G 1 M"]  # 1 for the users of S_g
    eigenvalues: Float[Tensor, "D G 1 E"]
    n0: Float[Tensor, "D 1 1 1"]


class SpectralBpLayer(nn.Module):
    """One iteration: replicas by f1, soft cancellation, and this layer's own filter."""

    def __init__(self, f1: Activation | None, damping: Scalar | None, variance: Scalar) -> None:
        super().__init__()
        self.f1, self.damping, self.prior_variance = f1, damping, variance

    def forward(self, belief: Belief, spectrum: Spectrum) -> Belief:
        x = torch.zeros_like(belief.q) if self.f1 is None else self.f1(belief.q, belief.p)
        variance = self.prior_variance()
        inverse = 1 / (variance * spectrum.eigenvalues + spectrum.n0)
        phi = inverse @ spectrum.selected_power  # (17)
        weight = spectrum.selected / (1 - variance * phi).clamp_min(torch.finfo(phi.dtype).eps)
        residual = (spectrum.r - multiply(spectrum.xi, x)) * inverse.flatten(1)[:, None, None]

        groups, rank, users = spectrum.selected_power.shape[1:]
        matched = torch.einsum(
            "dtige,digejm->dgtjm",
            residual.unflatten(-1, (groups, rank)),
            spectrum.xi.unflatten(-1, (2, users)).unflatten(1, (2, groups, rank)),
        )
        p = (weight * phi).sum(1, keepdim=True)
        q = (weight.unsqueeze(2) * matched).sum(1) + p * x  # (20)
        return Belief(damp(q, belief.q, self.damping), damp(p, belief.p, self.damping))


class SpectralBp(Stage):
    """MMSE-BP layers with a prior variance each. At variance 1 they are the paper's layers.

    Args:
        layers: the number of layers.
        prior_variance: v_k, the variance of the symbols that the filter expects to be left.
        damping: the weight on the old belief, from the second layer on.
        scope: `groups` for the plan's filters, `array` for one over all antennas and users.
    """

    def __init__(
        self,
        constellation: Constellation,
        first: bool,
        layers: int,
        prior_variance: PerLayer = 1.0,
        damping: PerLayer = 0.0,
        scope: str = "groups",
    ) -> None:
        variances = per_layer("prior_variance", prior_variance, layers)
        dampings = per_layer("damping", damping, layers, 0.0, 1.0)
        super().__init__(
            SpectralBpLayer(
                Activation(constellation) if k or not first else None,
                dampings[k] if k else None,
                variances[k],
            )
            for k in range(layers)
        )
        self.scope = one_of("scope", scope, SCOPES)
        self.uses_plan = scope == "groups"

    def prepare(self, observation: Observation) -> Spectrum:
        groups = split_into_groups(observation, self.scope)
        # The SVD gives the eigenvectors without squaring the condition number.
        vectors, singular, _ = torch.linalg.svd(groups.selected, full_matrices=False)
        xi = vectors.mH @ groups.xi
        selected = torch.zeros_like(xi.real[:, :, 0]).scatter(-1, groups.users, 1.0).unsqueeze(2)
        return Spectrum(
            r=to_planes((vectors.mH @ groups.r).flatten(1, 2).mT),
            xi=real_form(xi.flatten(1, 2)),
            selected_power=power(xi) * selected,
            selected=selected,
            eigenvalues=singular.square().unsqueeze(2),
            n0=observation.n0.unsqueeze(1),
        )
