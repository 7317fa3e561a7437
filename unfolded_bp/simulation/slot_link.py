"""The link on which nobody is given the channel: from a seed to received slots."""

from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from functools import partial
from typing import Any

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from unfolded_bp.channels.source import ChannelSource, Drops, complex_normal
from unfolded_bp.errors import UsageError, construct
from unfolded_bp.layers.channel.layout import SlotLayout
from unfolded_bp.simulation.covariances import Covariances, covariances_of
from unfolded_bp.simulation.pilot_block import PilotBlock
from unfolded_bp.simulation.protocols import AnyLink, random_n0
from unfolded_bp.simulation.pusch import Pusch

_BATCH_EDGES, _BATCH_SLOTS, _GPU_FACTOR = 2**20, 16, 16


@dataclass(frozen=True)
class SlotBatch:
    """D slots. A receiver is told `y`, `layout` and `n0`; the rest is the truth."""

    y: Complex[Tensor, "D S F N"]
    layout: SlotLayout
    n0: Float[Tensor, " D"]
    h: Complex[Tensor, "D #S #F N M"]
    x: Complex[Tensor, "D S F M"]  # pilots and data
    bits: Bool[Tensor, "D T M bits"]  # in the elements with data, as `layout.at_data` orders them
    message: Bool[Tensor, "D M K"] | None
    drops: Drops
    covariances: Callable[[int], Covariances]  # the model's, over this many subcarriers

    def covariance(self) -> Complex[Tensor, "#D M N N"]:
        """Each user's spatial covariance: its own if the source knows that, else the model's."""
        return (
            self.covariances(1).space[None]
            if self.drops.factor is None
            else self.drops.covariance()
        )


class SlotLink(AnyLink):
    """A channel source, and the slots that are sent over it. Give one of `pusch` and `flat`.

    In each element, y = h x + noise. Data has energy 1, and N0 = 10^(-snr_db / 10) at an antenna.

    Args:
        source: the channels. Those of a flat model are the same all over a slot.
        pusch: a 5G uplink slot, with the keys of `link=pusch`. This is the default.
        flat: the paper's link with pilots, which needs no Sionna unless it is coded. Its keys are
            `modulation`, `vectors`, `pilots`, `boost_db` and `code`.

    >>> link = ubp.SlotLink(ubp.Rayleigh(8, 2), flat={"modulation": "16qam", "vectors": 30})
    >>> batch = link.draw(5, snr_db=10)
    >>> batch.y.shape, batch.layout.pilots.shape, batch.bits.shape
    (torch.Size([5, 32, 1, 8]), torch.Size([32, 1, 2]), torch.Size([5, 30, 2, 4]))
    """

    given = "receiver"

    def __init__(
        self,
        source: ChannelSource,
        *,
        pusch: Mapping[str, Any] | None = None,
        flat: Mapping[str, Any] | None = None,
    ) -> None:
        self.source = self._checked(source)
        if pusch is not None and flat is not None:
            raise UsageError("a slot is either `pusch` or `flat`: give one")
        self.slot: Pusch | PilotBlock = (
            construct(Pusch, pusch or {}, source.users)
            if flat is None
            else construct(PilotBlock, flat, source.users)
        )
        self.constellation, self.code = self.slot.layout("cpu").constellation, self.slot.code
        self._check_size()

    def transmitter(self, device: str = "cpu") -> Any:
        """Sionna's `PUSCHTransmitter` of this link, from which its `PUSCHReceiver` is built."""
        if not isinstance(self.slot, Pusch):
            raise UsageError("only link=pusch has a transmitter of Sionna's")
        return self.slot.transmitter(device)

    @property
    def vectors(self) -> int:
        return len(self.slot.layout("cpu").data_places)

    @property
    def batch_drops(self) -> int:
        return max(1, min(_BATCH_SLOTS, _BATCH_EDGES // self.edges))

    def batch_drops_on(self, device: torch.device | str) -> int:
        factor = 1 if torch.device(device).type == "cpu" else _GPU_FACTOR
        return max(1, min(factor * _BATCH_SLOTS, factor * _BATCH_EDGES // self.edges))

    @property
    def traits(self) -> list[str]:
        return self.slot.traits

    @property
    def notes(self) -> tuple[str, ...]:
        grid = self.slot.grid
        return self.source.notes + (() if grid is None else self.source.notes_on(grid))

    def identity(self) -> dict[str, Any]:
        kind = "pusch" if isinstance(self.slot, Pusch) else "pilots"
        return {"link": {"kind": kind, **asdict(self.slot)}, **self._channel_identity()}

    def channels(self, drops: range, generator: torch.Generator) -> Drops:
        """With `h` as `[D, S, F, N, M]`, or with one symbol or subcarrier that stands for all."""
        if (grid := self.slot.grid) is None:
            return self.source.draw(drops, generator).over_slot()
        return self.source.over_slot(drops, generator, grid)

    def _sample(
        self, drops: range, snr_db: tuple[Any, Any], generator: torch.Generator
    ) -> SlotBatch:
        if not drops:
            raise UsageError("drops must be a whole number of at least 1, not 0")
        drawn = self.channels(drops, generator)
        x, bits, message = self.slot.send(len(drops), generator)
        n0 = random_n0(generator, len(drops), *snr_db)
        noise = complex_normal(generator, *x.shape[:3], self.source.antennas)
        y = torch.einsum("dsfnm,dsfm->dsfn", drawn.h, x) + n0.sqrt().view(-1, 1, 1, 1) * noise
        layout = self.slot.layout(str(generator.device))
        known = partial(covariances_of, self, str(generator.device))
        return SlotBatch(y, layout, n0, drawn.h, x, bits, message, drawn, known)
