"""A layer family of your own: parallel interference cancellation with a learned step."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

import unfolded_bp as ubp


class Matched(NamedTuple):
    output: Tensor  # [D, T, M] h^H y
    gram: Tensor  # [D, M, M] h^H h
    energy: Tensor  # [D, 1, M] its diagonal
    n0: Tensor  # [D, 1, 1]


class JacobiLayer(nn.Module):
    def __init__(self, constellation: ubp.Constellation, step: float) -> None:
        super().__init__()
        self.f1 = ubp.Activation(constellation)
        self.step = ubp.Scalar(step, high=1.0)
        self.interference = ubp.Scalar(0.1)

    def forward(self, belief: ubp.Belief, matched: Matched) -> ubp.Belief:
        x = ubp.from_planes(self.f1(belief.q, belief.p))
        cancelled = matched.output - x @ matched.gram.mT + matched.energy * x
        variance = matched.n0 + self.interference()
        q, p = ubp.to_planes(cancelled / variance), (matched.energy / variance).unsqueeze(-2)
        step = self.step()
        return ubp.Belief(belief.q + step * (q - belief.q), belief.p + step * (p - belief.p))


class Jacobi(ubp.Stage):
    def __init__(
        self, constellation: ubp.Constellation, first: bool, layers: int, step: float = 0.3
    ) -> None:
        super().__init__(JacobiLayer(constellation, step) for _ in range(layers))

    def prepare(self, observation: ubp.Observation) -> Matched:
        h = observation.h
        gram = h.mH @ h
        energy = torch.diagonal(gram, dim1=-2, dim2=-1).real.unsqueeze(1)
        return Matched(observation.y @ h.conj(), gram, energy, observation.n0)
