"""A channel model's covariances, measured on slots that no evaluation draws."""

from functools import lru_cache
from typing import Any, NamedTuple

import torch
from jaxtyping import Complex
from torch import Tensor

from unfolded_bp.layers.channel.windows import Windows
from unfolded_bp.simulation.protocols import Stream, batch_seed

_SLOTS = 100


class Covariances(NamedTuple):
    """Of each user. Only `frequency` carries its gain. An axis without change has the size 1."""

    time: Complex[Tensor, "M #S #S"]
    frequency: Complex[Tensor, "M #width #width"]
    space: Complex[Tensor, "M N N"]


@lru_cache(maxsize=8)
def covariances_of(link: Any, device: str, width: int) -> Covariances:
    """`width` is the number of neighbouring subcarriers that `frequency` spans."""
    link, size = link.over(link.source.others()), link.batch_drops
    sums: list[Any] = [0, 0, 0]
    impairments = link.impairments
    with torch.inference_mode(False), torch.no_grad():
        for index, first in enumerate(starts := range(0, _SLOTS, size)):
            generator = torch.Generator(device).manual_seed(batch_seed(0, Stream.TRAINING, index))
            h = link.channels(range(first, first + size), generator).h
            if impairments is not None:
                h = impairments.turned(h, impairments.offsets(size, generator))
            h = Windows.over(h.shape[2], width).cut(h, 2)  # [D, S, W, width, N, M]
            for k, axis in enumerate((1, 3, 4)):
                rows = h.movedim((5, axis), (0, 1)).flatten(2).to(torch.complex128)
                sums[k] = sums[k] + rows @ rows.mH / (rows.shape[-1] * len(starts))
        if link.source.users_are_alike:
            sums = [each.mean(0).expand_as(each) for each in sums]
        gains = sums[0].diagonal(dim1=1, dim2=2).real.mean(1).clamp_min(1e-30).view(-1, 1, 1)
        if impairments is not None:  # that a user is silent is no part of its model
            powers = [10 ** (impairments.power_db[user] / 10) for user in impairments.slot.owners]
            sums[1] = sums[1] * gains.new_tensor(powers).view(-1, 1, 1)
        return Covariances(sums[0] / gains, sums[1], sums[2] / gains)
