"""The link on which nobody is given the channel: from a seed to received slots."""

import copy
import math
from collections.abc import Mapping
from dataclasses import asdict, fields, replace
from functools import partial
from typing import Any

import torch
from jaxtyping import Complex
from torch import Tensor

from unfolded_bp.channels.source import ChannelSource, Drops, complex_normal
from unfolded_bp.errors import UsageError, construct
from unfolded_bp.nr.keys import known, within
from unfolded_bp.nr.pusch import KEYS, Pusch
from unfolded_bp.nr.sionna import transmitters_for
from unfolded_bp.simulation.covariances import covariances_of
from unfolded_bp.simulation.impairments import Impairments, offset_in_time
from unfolded_bp.simulation.pilot_block import PilotBlock
from unfolded_bp.simulation.protocols import AnyLink, Counted, random_n0
from unfolded_bp.simulation.pusch import PuschSlots
from unfolded_bp.simulation.slot_batch import SlotBatch
from unfolded_bp.tools.tensors import constant

_BATCH_EDGES, _BATCH_SLOTS, _GPU_FACTOR = 2**20, 16, 16
_MOST_TRANSMISSIONS = 32
_OF_THE_AIR = tuple(each.name for each in fields(Impairments)[1:])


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
        self.slot: PuschSlots | PilotBlock
        self.impairments: Impairments | None = None
        if flat is None:
            self.slot, self.impairments = _of_pusch(pusch or {}, source.users)
        else:
            self.slot = construct(PilotBlock, flat, source.users)
        self.constellation, self.code = self.slot.layout("cpu").constellation, self.slot.code
        self._check_size()

    def transmitter(self, device: str = "cpu") -> Any:
        """Sionna's `PUSCHTransmitter` of this link, or a list where its users are not alike."""
        if not isinstance(self.slot, PuschSlots):
            raise UsageError("only link=pusch has a transmitter of Sionna's")
        transmitters = transmitters_for(self.slot.pusch, device)
        return transmitters[0] if len(transmitters) == 1 else transmitters

    @property
    def modulation(self) -> str:
        return self.slot.layout("cpu").mixture.name

    @property
    def edges(self) -> int:
        return self.source.antennas * self.slot.layout("cpu").pilots.shape[-1] * self.vectors

    @property
    def symbols_per_drop(self) -> int:
        counted = self._counted("cpu")
        return super().symbols_per_drop if counted is None else int(counted.bits.any(-1).sum())

    @property
    def bits_per_drop(self) -> int:
        counted = self._counted("cpu")
        return super().bits_per_drop if counted is None else int(counted.bits.sum())

    @property
    def information_bits(self) -> float:
        if (counted := self._counted("cpu")) is None:
            return super().information_bits
        return int(counted.message.sum()) / self.symbols_per_drop

    @property
    def total_power(self) -> float:
        impairments = self.impairments
        return (
            super().total_power
            if impairments is None
            else sum(gain**2 for gain in impairments.gains)
        )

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
        return self.slot.traits + ([] if self.impairments is None else self.impairments.traits)

    @property
    def notes(self) -> tuple[str, ...]:
        grid = self.slot.grid
        return self.source.notes + (() if grid is None else self.source.notes_on(grid))

    def identity(self) -> dict[str, Any]:
        if isinstance(self.slot, PuschSlots):
            kind, air = "pusch", vars(self.impairments)
            keys = self.slot.settings | {key: air[key] for key in _OF_THE_AIR}
        else:
            kind, keys = "pilots", asdict(self.slot)
        return {"link": {"kind": kind, **keys}, **self._channel_identity()}

    def channels(self, drops: range, generator: torch.Generator) -> Drops:
        """With `h` as `[D, S, F, N, M]`, or with one symbol or subcarrier that stands for all.

        A user's further layers take its channel from further draws of the source.
        """
        if not isinstance(self.slot, PuschSlots):
            return self.source.draw(drops, generator).over_slot()
        layers, users = self.slot.layers, self.source.users
        draws = self._draws(drops, generator, slice(max(layers)))
        if len(draws) == 1:
            return draws[0]
        columns = [k * users + user for user, own in enumerate(layers) for k in range(own)]

        def factor() -> Tensor:
            each = [one.factor().expand(len(drops), users, -1, -1) for one in draws if one.factor]
            return torch.cat(each, 1)[:, columns]

        h = torch.cat([each.h for each in draws], -1)[..., columns]
        return Drops(h, factor=draws[0].factor and factor)

    def _draws(self, drops: range, generator: torch.Generator, which: slice) -> list[Drops]:
        """Independent channels for the same drops. Those of a file lie far apart in it."""
        assert isinstance(self.slot, PuschSlots) and self.impairments is not None
        count = max(self.slot.layers) + math.ceil(self.impairments.interferers / self.source.users)
        numbers = range(count * self.slot.number, count * (self.slot.number + 1))[which]
        count *= self.slot.transmissions
        if not (apart := (self.source.distinct or count) // count):
            raise UsageError(
                f"further layers, interferers and transmissions need {count} independent samples "
                f"for a slot, and these channels have {self.source.distinct}"
            )
        shifted = (range(drops.start + k * apart, drops.stop + k * apart) for k in numbers)
        return [self.source.over_slot(each, generator, self.slot.grid) for each in shifted]

    def _counted(self, device: str) -> Counted | None:
        return None if self.impairments is None else self.impairments.masks(device)

    def sample(
        self, drops: range, snr_db: tuple[Any, Any], generator: torch.Generator
    ) -> SlotBatch:
        if not drops:
            raise UsageError("drops must be a whole number of at least 1, not 0")
        drawn, device = self.channels(drops, generator), str(generator.device)
        x, bits, message = self.slot.send(len(drops), generator)
        n0 = random_n0(generator, len(drops), *snr_db)
        noise = complex_normal(generator, *x.shape[:3], self.source.antennas)
        noise, layout = n0.sqrt().view(-1, 1, 1, 1) * noise, self.slot.layout(device)
        covariances = partial(covariances_of, self, device)
        batch = SlotBatch(noise, layout, n0, n0, drawn.h, x, bits, message, drawn, covariances)
        if self.impairments is None:
            return replace(batch, y=_through(drawn.h, x) + noise)
        batch, slot = self._impaired(batch, self.impairments, drops, generator), self.slot
        if not isinstance(slot, PuschSlots) or slot.number or slot.transmissions == 1:
            return batch
        seed = int(torch.randint(2**62, (), device=device, generator=generator))
        return replace(batch, retransmission=partial(self._sent_again, batch, drops, seed, {}))

    def _sent_again(
        self, first: SlotBatch, drops: range, seed: int, drawn: dict[int, SlotBatch], number: int
    ) -> SlotBatch:
        """The same blocks over new channels. It is drawn when the first contender needs it."""
        assert isinstance(self.slot, PuschSlots) and first.message is not None
        if number not in drawn:
            link, snr_db = copy.copy(self), -10 * first.true_n0.log10()
            link.slot = self.slot.resending(first.message, number)
            generator = torch.Generator(first.y.device).manual_seed(seed + number)
            batch = link.sample(drops, (snr_db, snr_db), generator)
            drawn[number] = replace(batch, covariances=first.covariances)
        return drawn[number]

    def _impaired(
        self, batch: SlotBatch, impairments: Impairments, drops: range, generator: torch.Generator
    ) -> SlotBatch:
        """`batch.y` is its noise so far. What is drawn here comes last, and so changes no slot."""
        h, grid = batch.h * constant(impairments.gains, batch.true_n0), impairments.slot.grid
        offsets, interference = impairments.offsets(len(drops), generator), None
        turned, x, turn = impairments.turned(h, offsets), batch.x, None
        if impairments.phase_noise_deg:
            x, turn = impairments.through_oscillators(x, generator)
        if impairments.offset_domain == "time":
            y = offset_in_time(h * x[..., None, :], offsets, grid) + batch.y
        else:
            y = _through(turned, x) + batch.y
        turned = turned if turn is None else turned * turn[..., None, :]
        if count := impairments.interferers:
            beyond = slice(max(impairments.slot.layers), None)
            others = torch.cat([each.h for each in self._draws(drops, generator, beyond)], -1)
            interference, heard = impairments.interference(
                others[..., :count], batch.true_n0, generator
            )
            y = y + heard
        n0 = batch.true_n0 * 10 ** (impairments.n0_error_db / 10) if impairments.gives_n0 else None
        truth: dict[str, Any] = {"h": turned, "offsets": offsets, "interference": interference}
        return replace(batch, y=y, n0=n0, counted=self._counted(str(y.device)), **truth)


def _through(h: Complex[Tensor, "D #S #F N M"], x: Complex[Tensor, "D S F M"]) -> Tensor:
    return torch.einsum("dsfnm,dsfm->dsfn", h, x)


def _of_pusch(options: Mapping[str, Any], users: int) -> tuple[PuschSlots, Impairments]:
    if not isinstance(options, Mapping):
        raise UsageError(f"pusch must be a mapping of the link's keys, not {options!r}")
    options = known(options, [*KEYS[1:], "transmissions", *_OF_THE_AIR], "key of link=pusch")
    air = {key: options.pop(key) for key in _OF_THE_AIR if key in options}
    most = within("transmissions", options.pop("transmissions", 1), 1, _MOST_TRANSMISSIONS)
    slot = PuschSlots(Pusch(users=users, **options), most)
    return slot, Impairments(slot, **air)
