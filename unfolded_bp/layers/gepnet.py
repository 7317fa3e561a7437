"""GEPNet (Kosasih, Onasis, Miloslavskaya, Hardjawana, Andrean, Vucetic; arXiv:2201.03731).

EP on the real-valued model, in which a graph network turns each unknown's cavity into its
distribution. One network serves all layers and any number of users. This file uses only the names
that `unfolded_bp` offers to any user's layers, so it can be copied as the start of a new family.
"""

from dataclasses import dataclass, replace

import torch
from jaxtyping import Float
from torch import Tensor, nn

from unfolded_bp.layers.observation import Observation
from unfolded_bp.layers.scalar import Scalar
from unfolded_bp.layers.stage import Belief, Stage
from unfolded_bp.modulation import Constellation
from unfolded_bp.planes import to_planes

_STATE, _MEMORY, _HIDDEN, _ROUNDS = 8, 64, (64, 32), 2
_LEAST_VARIANCE = 1e-5
_LARGEST_FEATURE = 10.0  # a user without energy has a cavity without bounds


class Network(nn.Module):
    """Messages on the complete graph of the K = 2 M real unknowns, a GRU, and a read-out."""

    def __init__(self, levels: int) -> None:
        super().__init__()
        self.start = nn.Linear(3, _STATE)
        # A message's first layer, split by its inputs: the nodes' parts are not made for each edge.
        self.receiver = nn.Linear(_STATE + 1, _HIDDEN[0])
        self.sender = nn.Linear(_STATE, _HIDDEN[0], bias=False)
        self.edge = nn.Linear(1, _HIDDEN[0], bias=False)
        self.message = nn.Sequential(
            nn.Linear(*_HIDDEN), nn.ReLU(True), nn.Linear(_HIDDEN[1], _STATE), nn.ReLU(True)
        )
        self.from_input = nn.Linear(_STATE + 2, 3 * _MEMORY)
        self.from_memory = nn.Linear(_MEMORY, 3 * _MEMORY)
        self.state = nn.Linear(_MEMORY, _STATE)
        self.read_out = nn.Sequential(
            nn.Linear(_STATE, _HIDDEN[0]),
            nn.ReLU(),
            nn.Linear(*_HIDDEN),
            nn.ReLU(),
            nn.Linear(_HIDDEN[1], levels),
        )

    def forward(
        self,
        state: Float[Tensor, "D T K S"],
        memory: Float[Tensor, "D T K H"],
        cavity: Float[Tensor, "D T K 2"],
        model: "RealModel",
    ) -> tuple[Float[Tensor, "D T K S"], Float[Tensor, "D T K H"]]:
        """One round."""
        noise = model.noise.unsqueeze(-1).expand(*state.shape[:-1], 1)
        receivers = self.receiver(torch.cat((state, noise), -1)).unsqueeze(-2)
        hidden = (receivers + self.sender(state).unsqueeze(-3)).add_(model.edges).relu_()
        messages = self.message(hidden.flatten(0, -2)).view(*hidden.shape[:-1], _STATE)
        summed = (model.senders.unsqueeze(-2) @ messages).squeeze(-2)
        # A GRU cell, spelled out since nn.GRUCell takes one batch axis and does not support vmap.
        reset, keep, new = self.from_input(torch.cat((summed, cavity), -1)).chunk(3, -1)
        old_reset, old_keep, old = self.from_memory(memory).chunk(3, -1)
        new = torch.tanh(new + torch.sigmoid(reset + old_reset) * old)
        memory = torch.lerp(new, memory, torch.sigmoid(keep + old_keep))
        return self.state(memory), memory


@dataclass(frozen=True)
class RealModel:
    """The real-valued model, and the network that all layers share."""

    gram: Float[Tensor, "D 1 K K"]  # H^T H
    matched: Float[Tensor, "D T K"]  # H^T y
    noise: Float[Tensor, "D 1 1"]  # N0 / 2
    edges: Float[Tensor, "D 1 K K hidden"]
    senders: Float[Tensor, "D 1 K K"]  # 1 where an unknown hears another, which is not idle
    network: Network


class GepNetLayer(nn.Module):
    """One iteration: new sites from the last distributions, the cavities, then the network."""

    def __init__(self, constellation: Constellation, damping: Scalar | None) -> None:
        super().__init__()
        self.constellation, self.damping = constellation, damping

    def forward(self, belief: Belief, model: RealModel) -> Belief:
        network, matched = model.network, model.matched
        if self.damping is None:
            precision, shift = torch.full_like(matched, 2.0), torch.zeros_like(matched)
            features = matched, -model.gram.diagonal(dim1=-2, dim2=-1), model.noise
            inputs = torch.stack(torch.broadcast_tensors(*features), -1)
            state = network.start(inputs.to(model.edges.dtype))
            memory = state.new_zeros(*matched.shape, _MEMORY)
        else:
            state, memory = belief.memory[:2]
            precision, shift = self._sites(belief, self.damping())
        q, p = _cavities(model, precision, shift)
        cavity = torch.stack((q / p, 1 / p), -1).clamp(-_LARGEST_FEATURE, _LARGEST_FEATURE)
        narrow = replace(model, noise=model.noise.to(state.dtype))
        for _ in range(_ROUNDS):
            state, memory = network(state, memory, cavity.to(state.dtype), narrow)
        shape = 2, belief.q.shape[-1]
        q, p = q.unflatten(-1, shape) / 2, p.unflatten(-1, shape) / 2
        # The network corrects the cavity's own logits, so that training starts from EP.
        correction = network.read_out(state).to(q.dtype).movedim(-1, 0).unflatten(-1, shape)
        logits = self.constellation.logits(q, p).log_softmax(0).clamp_min(-12.0) + correction
        llr = self.constellation.llr_of(logits)
        return Belief(q, p, (state, memory, precision, shift, logits), llr)

    def _sites(self, belief: Belief, damping: Tensor) -> tuple[Tensor, Tensor]:
        old_precision, old_shift, logits = belief.memory[2:]
        mean, variance = self.constellation.moments_of(logits)
        variance = variance.clamp_min(_LEAST_VARIANCE)
        precision = (1 / variance - 2 * belief.p).flatten(-2)
        shift = (mean / variance - 2 * belief.q).flatten(-2)
        step = (1 - damping) * (precision > 0)
        return old_precision + step * (precision - old_precision), old_shift + step * (
            shift - old_shift
        )


def _cavities(model: RealModel, precision: Tensor, shift: Tensor) -> tuple[Tensor, Tensor]:
    """Each unknown's marginal without its own site: precision times mean, and precision."""
    # Sites reach 1e5 and are then subtracted, which single precision cannot bear.
    gram, matched = (model.gram / model.noise.unsqueeze(-1)).double(), model.matched / model.noise
    covariance = torch.linalg.inv_ex(gram + precision.diag_embed()).inverse
    inverse_variance = 1 / covariance.diagonal(dim1=-2, dim2=-1)
    mean = (covariance * (matched.double() + shift).unsqueeze(-2)).sum(-1)
    q, p = mean * inverse_variance - shift, (inverse_variance - precision).clamp_min(1e-6)
    return q.to(shift.dtype), p.to(shift.dtype)


class GepNet(Stage):
    """GEPNet layers. They start from the prior, whatever stage comes before.

    Args:
        layers: the number of EP iterations, each with two rounds of the network.
        damping: the weight on the old site.
    """

    needs_equal_powers = True

    def __init__(
        self, constellation: Constellation, first: bool, layers: int, damping: float = 0.7
    ) -> None:
        super().__init__(
            GepNetLayer(constellation, Scalar(damping, high=1.0) if k else None)
            for k in range(layers)
        )
        self.network = Network(constellation.level_count)

    def prepare(self, observation: Observation) -> RealModel:
        heard = ~observation.idle().repeat(1, 1, 2).unsqueeze(-2)
        others = ~torch.eye(heard.shape[-1], dtype=torch.bool, device=heard.device)
        observation = observation.without_idle()
        h = observation.h
        gram = h.mH @ h
        blocks = torch.cat((gram.real, -gram.imag), -1), torch.cat((gram.imag, gram.real), -1)
        real_gram = torch.cat(blocks, -2).unsqueeze(1)
        edges = self.network.edge(-real_gram.unsqueeze(-1).to(self.network.edge.weight.dtype))
        matched = to_planes(observation.y @ h.conj()).flatten(-2)
        senders = (heard & others).to(edges.dtype)
        return RealModel(real_gram, matched, observation.n0 / 2, edges, senders, self.network)
