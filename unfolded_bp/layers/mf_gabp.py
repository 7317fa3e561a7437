"""Matched-filter Gaussian BP with adaptively scaled beliefs: Sec. IV.B, eq. (24)-(31).

Messages live on the edges between beams and users. They are held set by set, as
`[D, n, T, 2 M]`: the set's n beams, then vectors, then both planes of all users.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import torch
from jaxtyping import Float
from torch import Tensor, nn

from unfolded_bp.errors import UsageError, check_choice, check_integer
from unfolded_bp.layers.activation import Activation, curve_columns
from unfolded_bp.layers.damping import damp
from unfolded_bp.layers.observation import TINY, Observation
from unfolded_bp.layers.qpsk_visit import QpskVisit
from unfolded_bp.layers.scalar import PerLayer, Scalar, per_layer
from unfolded_bp.layers.stage import Belief, FusedStage, Kernel, Sizes
from unfolded_bp.modulation import Constellation
from unfolded_bp.planes import power, real_form
from unfolded_bp.tools.internals import has_hooks
from unfolded_bp.tools.tensors import is_traced

_MOST_SETS = 1024
_MOST_ERROR = 4.0  # the power of noise or of a replica's error, over its mean or the symbol's
Visited = tuple[Tensor, Tensor, Tensor]  # a set's beta, its sum (26), and its residuals


class BeamSet(NamedTuple):
    """The beams that node selection updates together. A beam that no group uses is all zero."""

    r: Float[Tensor, "D n T 2"]
    xi: Float[Tensor, "D n 2 2*M"]  # each beam's row, in real form
    power: Float[Tensor, "D n 1 2*M"]  # |xi|^2, once for each plane
    others: Float[Tensor, "D n 1 2*M"]  # |xi|^2 summed over the other beams: (30) without w
    scale: Float[Tensor, "D n 1 2*M"]  # turns (l, others) into evidence (q, p), before sigma

    def match(
        self, x: Float[Tensor, "D #n T M2"]
    ) -> tuple[Float[Tensor, "D n T M2"], Float[Tensor, "D n T 2"]]:
        """beta of eq. (24) and (25) for the replicas x, and the residual r - xi x."""
        residual = self.r - x @ self.xi.mT
        return torch.addcmul(residual @ self.xi, self.power, x), residual


class Graph(NamedTuple):
    """What the layers of one stage share."""

    sets: list[BeamSet]
    energy: Float[Tensor, "D 1 1 M"]  # the sum of |xi|^2 over the beams in use
    n0: Float[Tensor, "D 1 1 1"]
    most_disturbance: Float[Tensor, "D 1 1 M"]

    def belief(self, gamma: Float[Tensor, "D 1 T M2"], messages: "Messages") -> Belief:
        """gamma as evidence, as if only noise were left."""
        q = gamma.squeeze(1).unflatten(-1, (2, self.energy.shape[-1]))
        return Belief(q / self.n0, self.energy / self.n0, messages)


class Messages(NamedTuple):
    """The state between layers, one entry a set."""

    beta: list[Tensor]
    sums: list[Tensor]  # of beta over the set's beams
    residuals: list[Tensor]


class MfGabpFirstLayer(nn.Module):
    """The first iteration: every beam cancels with the replicas f1 of the stage before."""

    def __init__(self, f1: Activation | None) -> None:
        super().__init__()
        self.f1 = f1

    def forward(self, belief: Belief, graph: Graph) -> Belief:
        x = torch.zeros_like(belief.q) if self.f1 is None else self.f1(belief.q, belief.p)
        matches = [beams.match(x.flatten(-2).unsqueeze(1)) for beams in graph.sets]
        beta, residuals = (list(parts) for parts in zip(*matches, strict=True))
        sums = [part.sum(1, keepdim=True) for part in beta]
        return graph.belief(_total(sums), Messages(beta, sums, residuals))


class MfGabpLayer(nn.Module):
    """A later iteration: for each visited set, extrinsic beliefs (27), replicas, new messages.

    The activation is `f3` (29), scaled by `sigma`, or `f2` (28) where `sigma` is None.
    """

    def __init__(
        self,
        constellation: Constellation,
        sigma: Scalar | None,
        damping: Scalar,
        visits: Sequence[int],
    ) -> None:
        super().__init__()
        self.sigma, self.damping, self.visits = sigma, damping, visits
        self.add_module("f2" if sigma is None else "f3", Activation(constellation))

    @property
    def activation(self) -> Any:
        return self.f2 if self.sigma is None else self.f3

    def forward(self, belief: Belief, graph: Graph) -> Belief:
        beta, sums, residuals = (list(part) for part in belief.memory)
        sigma = 1.0 if self.sigma is None else self.sigma()
        is_plain = self._is_plain_qpsk(graph, sums[-1])
        visit = self._qpsk_visit(sigma, belief.q) if is_plain else partial(self._visit, sigma)
        for j in self.visits:
            beta[j], sums[j], residuals[j] = visit(_total(sums), beta[j], graph.sets[j])
        return graph.belief(_total(sums), Messages(beta, sums, residuals))

    def _visit(self, sigma: Tensor | float, gamma: Tensor, beta: Tensor, beams: BeamSet) -> Visited:
        x = self.activation(gamma - beta, beams.others, sigma * beams.scale)  # (27), (29)
        fresh, residual = beams.match(x)
        beta = damp(fresh, beta, self.damping)
        return beta, beta.sum(1, keepdim=True), residual

    def _qpsk_visit(self, sigma: Tensor | float, like: Tensor) -> Callable[..., Visited]:
        gain, damping = (self.activation.gain() * sigma).to(like), self.damping().to(like)
        return lambda gamma, beta, beams: QpskVisit.apply(gamma, beta, gain, damping, *beams)

    def _is_plain_qpsk(self, graph: Graph, message: Tensor) -> bool:
        """Whether the activation is a bare tanh, and no gradient is wanted for y, h or n0."""
        activation = self.activation
        return (
            type(activation) is Activation
            and activation.constellation.bits_per_symbol == 2
            and not (activation.is_shaped or has_hooks(activation))
            and not any(part.requires_grad for part in graph.sets[0])
            and not is_traced(message, *self.parameters())
        )


class MfGabp(FusedStage):
    """MF-GaBP layers on the beams that the plan uses.

    Args:
        layers: K^b.
        sigma: the scale of f3, from the second layer on.
        damping: the weight on the old message, from the second layer on.
        activation: `f3` or `f2`.
        node_selection: `sweep` visits all sets in turn in each layer, `single` visits one set a
            layer, and `none` updates all beams at once.
        sets: set j holds the beams whose index is j modulo this number.
    """

    uses_plan = needs_equal_powers = True

    def __init__(
        self,
        constellation: Constellation,
        first: bool,
        layers: int,
        sigma: PerLayer = 2.0,
        damping: PerLayer = 0.0,
        activation: str = "f3",
        node_selection: str = "sweep",
        sets: int = 4,
    ) -> None:
        scaled = check_choice("activation", activation, ("f3", "f2")) == "f3"
        check_choice("node_selection", node_selection, ("sweep", "single", "none"))
        sets = 1 if node_selection == "none" else check_integer("sets", sets)
        if sets > _MOST_SETS:
            raise UsageError(f"sets={sets} is past the limit of {_MOST_SETS}")
        sigmas = per_layer("sigma", sigma, layers)
        dampings = per_layer("damping", damping, layers, -1.0, 1.0)
        if any(float(each) == 0 for each in sigmas):
            raise UsageError("sigma must be above 0")
        later = [
            MfGabpLayer(
                constellation,
                sigmas[k] if scaled else None,
                dampings[k],
                [(k - 1) % sets] if node_selection == "single" else range(sets),
            )
            for k in range(1, layers)
        ]
        super().__init__([MfGabpFirstLayer(None if first else Activation(constellation)), *later])
        self.constellation, self.scaled, self.sets = constellation, scaled, sets

    def prepare(self, observation: Observation) -> Graph:
        r, xi = observation.on_plan_beams
        xi = (xi * observation.beams_in_use.unsqueeze(-1)).unsqueeze(2)
        n0 = observation.n0.unsqueeze(1)
        edge_power = power(xi).repeat(1, 1, 1, 2)
        energy = edge_power.sum(1, keepdim=True)
        others = torch.maximum(energy - edge_power, 1e-6 * energy) + TINY
        if self.scaled:
            scale = 1 / (2 * self.constellation.half_spacing**2 * others)
        else:
            scale = (1 / n0).expand_as(others)
        all_beams = (
            torch.view_as_real(r.mT.resolve_conj()),
            real_form(xi),
            edge_power,
            others,
            scale,
        )
        sets = [
            BeamSet(*(part[:, j :: self.sets].contiguous() for part in all_beams))
            for j in range(self.sets)
        ]
        own, energy = edge_power[..., : xi.shape[-1]], energy[..., : xi.shape[-1]]
        overlap = (own * (own.sum(-1, keepdim=True) - own)).sum(1, keepdim=True)
        return Graph(sets, energy, n0, _MOST_ERROR * (n0 + overlap / (energy + TINY)))

    def soft_output(self, belief: Belief, prepared: Graph) -> Belief:
        """Count the interference left over: the residual power on each user's own beams.

        That includes the error of the user's own replicas, so the others' power there limits it.
        """
        users = belief.q.shape[-1]
        residual_power = _total(
            [
                residual.square().sum(-1).mT @ beams.power[:, :, 0, :users]
                for beams, residual in zip(prepared.sets, belief.memory.residuals, strict=True)
            ]
        )
        disturbance = residual_power.unsqueeze(-2) / (prepared.energy + TINY)
        disturbance = torch.minimum(disturbance, prepared.most_disturbance)
        scale = prepared.n0 / torch.maximum(disturbance, prepared.n0)
        return Belief(scale * belief.q, scale * belief.p)

    def kernel(self, sizes: Sizes) -> Kernel:
        layers: Any = self.layers
        rows = [{**curve_columns(layers[0].f1), "damping": 0.0, "first_set": 0, "visits": 0}]
        for layer in layers[1:]:
            curve = curve_columns(layer.activation, float(layer.sigma) if self.scaled else 1.0)
            visits = {"first_set": layer.visits[0], "visits": len(layer.visits)}
            rows.append({**curve, "damping": float(layer.damping), **visits})
        shared = {"sets": float(self.sets), "scaled": float(self.scaled), "most_error": _MOST_ERROR}
        return Kernel("mf_gabp", [row | shared for row in rows])


def _total(parts: list[Tensor]) -> Tensor:
    return sum(parts[1:], parts[0])
