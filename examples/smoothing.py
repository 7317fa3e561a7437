"""A channel layer of your own: each subcarrier's estimate moves towards its neighbours'."""

from dataclasses import replace
from typing import Any

import torch
from torch import nn

import unfolded_bp as ubp


class SmoothingLayer(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.step = ubp.Scalar(0.5, high=1.0)
        self.error_left = ubp.Scalar(0.8, high=1.0)

    def forward(self, belief: ubp.SlotBelief, slot: Any) -> ubp.SlotBelief:
        h = belief.h  # [slots, symbols, subcarriers, antennas, streams]
        padded = torch.cat((h[:, :, :1], h, h[:, :, -1:]), 2)
        neighbours = (padded[:, :, :-2] + padded[:, :, 2:]) / 2
        h = h + self.step() * (neighbours - h)
        return replace(belief, h=h, error=self.error_left() * belief.error)


class Smoothing(ubp.ChannelStage):
    def __init__(self, first: bool, layers: int) -> None:
        super().__init__(SmoothingLayer() for _ in range(layers))
