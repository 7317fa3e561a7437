"""A layer family with networks: a GRU corrects the evidence of the stage before it."""

import torch
from torch import nn

import unfolded_bp as ubp

HIDDEN = 16


class RecurrentLayer(nn.Module):
    def __init__(self, constellation: ubp.Constellation) -> None:
        super().__init__()
        self.f3 = ubp.Activation(constellation)
        self.features = nn.Sequential(nn.Linear(2, HIDDEN), nn.BatchNorm1d(HIDDEN), nn.Dropout(0.1))
        self.cell, self.read_out = nn.GRUCell(HIDDEN, HIDDEN), nn.Linear(HIDDEN, 1)

    def forward(self, belief: ubp.Belief, seen: ubp.Observation) -> ubp.Belief:
        x = self.f3(belief.q, belief.p)
        residual = seen.y - ubp.from_planes(x) @ seen.h.mT
        inputs = torch.stack((x, ubp.to_planes(residual @ seen.h.conj())), -1)
        state = self.cell(self.features(inputs.flatten(0, -2)), belief.memory)
        return ubp.Belief(belief.q + self.read_out(state).view_as(x), belief.p, state)


class Recurrent(ubp.Stage):
    def __init__(self, constellation: ubp.Constellation, first: bool, layers: int) -> None:
        super().__init__(RecurrentLayer(constellation) for _ in range(layers))
