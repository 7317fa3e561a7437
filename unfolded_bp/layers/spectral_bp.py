"""MMSE-BP whose filter assumes its own prior variance in each layer. Not in the paper.

Layer k uses Psi_g = v_k Xi_g Xi_g^H + N0 I in place of eq. (16). On the eigenvectors of
Xi_g Xi_g^H that matrix is diagonal, so one decomposition a group and channel serves all layers.
"""

from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn

from unfolded_bp.errors import check_choice
from unfolded_bp.layers.activation import Activation, curve_columns
from unfolded_bp.layers.damping import damp
from unfolded_bp.layers.groups import SCOPES, Groups, split_into_groups
from unfolded_bp.layers.observation import Observation
from unfolded_bp.layers.scalar import PerLayer, Scalar, per_layer, value_or
from unfolded_bp.layers.stage import Belief, FusedStage, Kernel, Sizes
from unfolded_bp.layers.svd import thin_svd
from unfolded_bp.modulation import Constellation
from unfolded_bp.planes import from_planes, multiply, power, real_form, to_planes
from unfolded_bp.tools.tensors import needs_derivative

# Each group's Xi^H Psi^-1 (r - Xi x) as `[D, G, T, 2, M]`, and its phi (17) as `[D, G, 1, M]`.
Filtered = tuple[Tensor, Tensor]


class Spectrum(NamedTuple):
    """Each group's model on its E eigenvectors; GE counts those of all groups."""

    r: Float[Tensor, "D T 2 GE"]
    xi: Float[Tensor, "D 2*GE 2*M"]  # in real form
    selected_power: Float[Tensor, "D G E M"]  # |xi|^2 for the users of S_g, else 0
    selected: Float[Tensor, "D G 1 M"]  # 1 for the users of S_g
    eigenvalues: Float[Tensor, "D G 1 E"]
    n0: Float[Tensor, "D 1 1 1"]

    def filter(self, x: Float[Tensor, "D T 2 M"], variance: Tensor) -> Filtered:
        inverse = 1 / (variance * self.eigenvalues + self.n0)
        residual = (self.r - multiply(self.xi, x)) * inverse.flatten(1)[:, None, None]
        groups, rank, users = self.selected_power.shape[1:]
        matched = torch.einsum(
            "dtige,digejm->dgtjm",
            residual.unflatten(-1, (groups, rank)),
            self.xi.unflatten(-1, (2, users)).unflatten(1, (2, groups, rank)),
        )
        return matched, inverse @ self.selected_power


class Undecomposed(NamedTuple):
    """The same filters by solving. Eigenvectors have no derivative where eigenvalues meet."""

    groups: Groups
    selected: Float[Tensor, "D G 1 M"]
    n0: Float[Tensor, "D 1 1 1"]

    def filter(self, x: Float[Tensor, "D T 2 M"], variance: Tensor) -> Filtered:
        r, xi = self.groups.r, self.groups.xi
        own = xi * self.selected
        identity = torch.eye(xi.shape[-2], dtype=xi.dtype, device=xi.device)
        filters = torch.linalg.inv_ex(variance * own @ own.mH + self.n0 * identity).inverse @ own
        residual = r - xi @ from_planes(x).mT.unsqueeze(1)
        phi = (own.conj() * filters).real.sum(-2, keepdim=True)
        return to_planes(residual.mT @ filters.conj()), phi


class SpectralBpLayer(nn.Module):
    """One iteration: replicas by f1, soft cancellation, and this layer's own filter."""

    def __init__(self, f1: Activation | None, damping: Scalar | None, variance: Scalar) -> None:
        super().__init__()
        self.f1, self.damping, self.prior_variance = f1, damping, variance

    def forward(self, belief: Belief, model: Spectrum | Undecomposed) -> Belief:
        x = torch.zeros_like(belief.q) if self.f1 is None else self.f1(belief.q, belief.p)
        variance = self.prior_variance()
        matched, phi = model.filter(x, variance)
        weight = model.selected / (1 - variance * phi).clamp_min(torch.finfo(phi.dtype).eps)
        p = (weight * phi).sum(1, keepdim=True)
        q = (weight.unsqueeze(2) * matched).sum(1) + p * x  # (20)
        return Belief(damp(q, belief.q, self.damping), damp(p, belief.p, self.damping))


class SpectralBp(FusedStage):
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
        self.scope = check_choice("scope", scope, SCOPES)
        self.uses_plan = scope == "groups"

    def prepare(self, observation: Observation) -> Spectrum | Undecomposed:
        groups, n0 = split_into_groups(observation, self.scope), observation.n0.unsqueeze(1)
        selected = torch.zeros_like(groups.xi.real[:, :, 0]).scatter(-1, groups.users, 1.0)
        selected = selected.unsqueeze(2)
        if needs_derivative(observation.h):
            return Undecomposed(groups, selected, n0)
        vectors, singular, _ = thin_svd(groups.selected)
        xi = vectors.mH @ groups.xi
        return Spectrum(
            r=to_planes((vectors.mH @ groups.r).flatten(1, 2).mT),
            xi=real_form(xi.flatten(1, 2)),
            selected_power=power(xi) * selected,
            selected=selected,
            eigenvalues=singular.square().unsqueeze(2),
            n0=n0,
        )

    def kernel(self, sizes: Sizes) -> Kernel:
        layers: Any = self.layers
        rows = [
            {
                **curve_columns(layer.f1),
                "damping": value_or(layer.damping),
                "prior_variance": float(layer.prior_variance),
                "whole_array": float(not self.uses_plan),
            }
            for layer in layers
        ]
        return Kernel("spectral_bp", rows)
