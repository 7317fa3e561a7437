"""MMSE-based BP with a fixed filter: Sec. IV.A of the paper, eq. (13)-(23)."""

from typing import Any, NamedTuple

import torch
from jaxtyping import Complex, Float
from torch import Tensor, nn

from unfolded_bp.errors import check_choice
from unfolded_bp.layers.activation import Activation, curve_columns
from unfolded_bp.layers.damping import damp
from unfolded_bp.layers.groups import SCOPES, split_into_groups
from unfolded_bp.layers.observation import TINY, Observation
from unfolded_bp.layers.scalar import PerLayer, Scalar, per_layer, value_or
from unfolded_bp.layers.stage import Belief, FusedStage, Kernel, Sizes, Stage
from unfolded_bp.modulation import Constellation
from unfolded_bp.planes import multiply, power, real_form, to_planes


class Filtered(NamedTuple):
    """The group filters (15), summed over groups (20) into one matrix W, applied once.

    Cancellation (23) and filtering then read q = W r - C x, where C is W Xi off its diagonal.
    """

    output: Float[Tensor, "D T 2 M"]  # W r
    coupling: Float[Tensor, "D 2*M 2*M"]  # C, in real form
    coupling_power: Float[Tensor, "D M M"]  # |C|^2
    precision: Float[Tensor, "D 1 1 M"]  # the diagonal of W Xi
    noise: Float[Tensor, "D 1 M"]  # the variance that the noise adds to q


class MmseBpLayer(nn.Module):
    """One iteration: replicas by f1 (22), soft cancellation (23), filtering (14) and (20)."""

    def __init__(self, f1: Activation | None, damping: Scalar | None) -> None:
        super().__init__()
        self.f1, self.damping = f1, damping

    def forward(self, belief: Belief, filtered: Filtered) -> Belief:
        q = filtered.output
        if self.f1 is not None:
            q = q - multiply(filtered.coupling, self.f1(belief.q, belief.p))
        return Belief(damp(q, belief.q, self.damping), filtered.precision, (belief.q, belief.p))


class MmseBp(FusedStage):
    """MMSE-BP layers. One layer with the scope `array` is the linear MMSE detector.

    Args:
        layers: K^a.
        damping: the weight on the old belief, from the second layer on.
        scope: `groups` for the plan's filters, `array` for one over all antennas and users.
    """

    def __init__(
        self,
        constellation: Constellation,
        first: bool,
        layers: int,
        damping: PerLayer = 0.0,
        scope: str = "groups",
    ) -> None:
        dampings = per_layer("damping", damping, layers, -1.0, 1.0)
        super().__init__(
            MmseBpLayer(
                Activation(constellation) if k or not first else None, dampings[k] if k else None
            )
            for k in range(layers)
        )
        self.constellation = constellation
        self.scope = check_choice("scope", scope, SCOPES)
        self.uses_plan = scope == "groups"

    def prepare(self, observation: Observation) -> Filtered:
        if self.uses_plan:
            (r, xi), w = observation.on_plan_beams, _group_filters(observation)
        else:
            r, xi, w = observation.y, observation.h, _array_filter(observation)
        response = w @ xi
        diagonal = response.diagonal(dim1=-2, dim2=-1)
        coupling = response - diagonal.diag_embed()
        return Filtered(
            output=to_planes(r @ w.mT),
            coupling=real_form(coupling),
            coupling_power=power(coupling),
            precision=diagonal.real.clamp_min(0)[:, None, None],
            noise=observation.n0 * power(w).sum(-1).unsqueeze(1),
        )

    def soft_output(self, belief: Belief, prepared: Filtered) -> Belief:
        """Rescale by the variance that q really has, which the fixed filter does not follow."""
        left_over = self.constellation.moments(*belief.memory)[1].sum(-2)
        variance = prepared.noise + left_over @ prepared.coupling_power.mT
        scale = belief.p / (variance.unsqueeze(-2) + TINY)
        return Belief(scale * belief.q, scale * belief.p)

    def kernel(self, sizes: Sizes) -> Kernel:
        layers: Any = self.layers
        rows = [{**curve_columns(each.f1), "damping": value_or(each.damping)} for each in layers]
        return Kernel("mmse_bp", rows, "run_groups" if self.uses_plan else "run_array")


LINEAR_MMSE = MmseBp(Constellation(2), True, 1, scope="array")  # one layer is blind to the levels


def is_linear_mmse(stage: Stage) -> bool:
    is_one_filter = type(stage) is MmseBp and stage.scope == "array" and len(stage.layers) == 1
    return is_one_filter and stage.layers[0].f1 is None


def _group_filters(observation: Observation) -> Complex[Tensor, "D M R"]:
    """Eq. (15)-(17) for each group, and their sum (20)."""
    selected = split_into_groups(observation, "groups").selected
    psi = selected @ selected.mH + observation.n0.unsqueeze(1) * _identity(selected, -2)  # (16)
    solved = torch.linalg.solve_ex(psi, selected).result
    phi = (selected.conj() * solved).real.sum(-2, keepdim=True)  # (17)
    filters = solved.conj() / (1 - phi).clamp_min(torch.finfo(phi.dtype).eps)  # (15)
    drops, rows, users = observation.on_plan_beams.xi.shape
    place = observation.plan.users.unsqueeze(-2) * rows + observation.plan.beams.unsqueeze(-1)
    summed = filters.new_zeros(drops, users * rows)
    # Group by group: a GPU would add the terms that share a place in a different order each time.
    for where, terms in zip(place.flatten(2).unbind(1), filters.flatten(2).unbind(1), strict=True):
        summed.scatter_add_(1, where, terms)
    return summed.view(drops, users, rows)


def _array_filter(observation: Observation) -> Complex[Tensor, "D M N"]:
    """Eq. (15) for one group of everything. On the users' side, 1 - phi needs no subtraction."""
    # h^H h squares the condition number.
    h, n0 = observation.h.to(torch.complex128), observation.n0.double()
    identity = _identity(h, -1)
    factor = torch.linalg.cholesky_ex(h.mH @ h + n0 * identity).L
    root = torch.linalg.solve_triangular(factor, identity, upper=False)
    filters = root.mH @ (root @ h.mH) / (n0 * power(root).sum(-2).unsqueeze(-1))
    return filters.to(observation.h.dtype)


def _identity(like: Tensor, dim: int) -> Tensor:
    return torch.eye(like.shape[dim], dtype=like.dtype, device=like.device)
