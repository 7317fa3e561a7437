"""What a slot link draws."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from unfolded_bp.channels.source import Drops
from unfolded_bp.layers.channel.layout import SlotLayout
from unfolded_bp.simulation.covariances import Covariances
from unfolded_bp.simulation.offsets import Offsets
from unfolded_bp.simulation.protocols import Counted


@dataclass(frozen=True)
class SlotBatch:
    """D slots. A receiver is told `y`, `layout` and `n0`; the rest is the truth.

    `h` holds each stream's power and offsets, and `interference` the channels of another cell. With
    HARQ, `retransmission(k)` gives the slots in which these blocks are sent for the kth time
    again. A receiver is then also told `soft_bits`, its own of the earlier transmissions.
    """

    y: Complex[Tensor, "D S F N"]
    layout: SlotLayout
    n0: Float[Tensor, " D"] | None
    true_n0: Float[Tensor, " D"]
    h: Complex[Tensor, "D #S #F N M"]
    x: Complex[Tensor, "D S F M"]  # pilots and data
    bits: Bool[Tensor, "D T M bits"]  # in the elements with data, as `layout.at_data` orders them
    message: Bool[Tensor, "D users K"] | None
    drops: Drops
    covariances: Callable[[int], Covariances]  # the model's, over this many subcarriers
    offsets: Offsets | None = None
    interference: Complex[Tensor, "D #S F N I"] | None = None
    counted: Counted | None = None
    retransmission: Callable[[int], "SlotBatch"] | None = None
    soft_bits: list[Tensor] | None = None

    def covariance(self) -> Complex[Tensor, "#D M N N"]:
        """Each user's spatial covariance: its own if the source knows that, else the model's."""
        return (
            self.covariances(1).space[None]
            if self.drops.factor is None
            else self.drops.covariance()
        )

    def only(self, slots: Int[Tensor, " some"]) -> Self:
        own: dict[str, Any] = {
            name: each[slots] for name, each in vars(self).items() if isinstance(each, Tensor)
        }
        whole, count = self.drops.factor, len(self.y)
        factor = whole and (lambda: whole().expand(count, -1, -1, -1)[slots])
        offsets = self.offsets and Offsets(*(each[slots] for each in self.offsets))
        drops = Drops(self.drops.h[slots], factor=factor)
        return replace(self, **own, drops=drops, offsets=offsets, retransmission=None)
