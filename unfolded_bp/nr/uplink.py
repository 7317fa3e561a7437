"""Grants laid into one grid."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
import torch
from jaxtyping import Bool, Complex
from torch import Tensor

from unfolded_bp.coding.decoder import USUAL_ITERATIONS
from unfolded_bp.layers.channel.layout import SlotLayout
from unfolded_bp.nr.code import SlotCode
from unfolded_bp.nr.grant import Allocation, Grant


class Uplink:
    """The layout and the code of some grants, on one device. `uplink_of` keeps the last few.

    Neither refers back to it. A cycle would keep each past slot's tensors until Python collects it.

    Attributes:
        codes: each user's.
        owners: each stream's user.
    """

    def __init__(
        self,
        grants: tuple[Grant, ...],
        allocation: Allocation,
        decoder: str = "fused",
        iterations: int = USUAL_ITERATIONS,
        device: str = "cpu",
    ) -> None:
        self.grants, self.allocation = grants, allocation
        self._options = decoder, iterations, device
        self.codes = [each.code for each in grants]
        self.owners = [user for user, each in enumerate(grants) for _ in range(each.layers)]
        pilots = np.zeros((*allocation.shape, len(self.owners)), np.complex64)
        is_data = np.zeros(pilots.shape, bool)
        for user, grant in enumerate(grants):
            first = self.owners.index(user)
            own = *grant.allocation.within(allocation), slice(first, first + grant.layers)
            pilots[own], is_data[own] = grant.pilots, grant.is_data[..., None]
        self.code = SlotCode(grants, is_data[is_data.any(-1)], *self._options)
        with torch.inference_mode(False):  # an inference tensor could not enter a later training
            self.layout = SlotLayout(
                torch.from_numpy(pilots).to(device),
                torch.from_numpy(is_data),
                [grants[user].bits_per_symbol for user in self.owners],
                grants[0].spacing_khz,
                cyclic_prefix=15 / grants[0].slot_symbols - 1,
                code=self.code,
            )

    def with_grants(self, grants: Sequence[Grant]) -> "Uplink":
        return uplink_of(tuple(grants), self.allocation, *self._options)

    def modulate(self, bits: Bool[Tensor, "D T M bits"]) -> Complex[Tensor, "D S F M"]:
        layout = self.layout
        return layout.on_grid(layout.mixture.modulate(bits)).where(layout.is_data, layout.pilots)


uplink_of = lru_cache(maxsize=32)(Uplink)
