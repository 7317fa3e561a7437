"""The interface of a receiver's stages: the slot, the belief about it, and a run of layers."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, ClassVar

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor, nn

from unfolded_bp.errors import UsageError
from unfolded_bp.layers.channel.basis import SHARP
from unfolded_bp.layers.channel.branching import Part
from unfolded_bp.layers.channel.colour import Colour
from unfolded_bp.layers.channel.layout import SlotLayout
from unfolded_bp.layers.channel.ramp import Ramp
from unfolded_bp.planes import power
from unfolded_bp.tools.files import import_siblings

_RISEN, _FALLEN = 1.35, 0.5
_ERASED = 1e6
_LEAST_SIGNAL = 0.04  # of the received power: at the lowest SNRs, y less n0 says nothing


@dataclass(frozen=True)
class Slot:
    """D received slots, each divided by its `scale` so that a stream arrives with a power near 1.

    Attributes:
        pilots, is_data: the layout's, on the device of `y`.
        covariance: each stream's spatial covariance, if the caller gave it.
        genie: in a simulation, the batch that holds the truth. Only yardsticks read it.
        is_told_n0: if not, `n0` is an estimate, or 0 where the first stage finds its own.
        part: which of the caller's slots these are.
        soft_bits: for each user, what earlier transmissions of its block gave, or None.
        mixing: what the caller's antennas receive of these, where a `Survey` has mended the array.
    """

    y: Complex[Tensor, "D S F N"]
    n0: Float[Tensor, " D"]
    pilots: Complex[Tensor, "S F M"]
    is_data: Float[Tensor, "S F M"]
    layout: SlotLayout
    scale: Float[Tensor, " D"]
    covariance: Complex[Tensor, "D M N N"] | None = None
    genie: Any = None
    is_told_n0: bool = True
    part: Part = field(default_factory=lambda: slice(None))
    soft_bits: list[Float[Tensor, "D C _"] | None] | None = None
    mixing: Complex[Tensor, "D _ N"] | None = None

    def channel_from(self, h: Complex[Tensor, "D #S #F _ M"]) -> Complex[Tensor, "D #S #F N M"]:
        """A channel of the caller's antennas and units, in those of the slot."""
        h = (h / self.scale.view(-1, 1, 1, 1, 1)).to(self.y.dtype)
        return h if self.mixing is None else combiner_of(self.mixing)[:, None, None] @ h

    @cached_property
    def is_lost(self) -> Bool[Tensor, "D S F"] | None:
        """Where every antenna has an exact zero, as no noise would give. None for nowhere."""
        if not (self.y[..., 0] == 0).any():
            return None
        return (self.y == 0).all(-1)

    @property
    def lost_noise(self) -> Float[Tensor, "D S F"] | None:
        """A noise that erases those elements."""
        return None if self.is_lost is None else _ERASED * self.is_lost.to(self.n0)


@dataclass(frozen=True)
class SlotBelief:
    """What a receiver believes about channel and symbols, in the units of its `Slot`.

    A layer returns `dataclasses.replace(belief, ...)` with what it has improved. `h` and `error`
    have one symbol and one subcarrier where the channel is the same all over the slot.

    Attributes:
        h, error: the channel's estimate, and the variance of its error at an antenna.
        x, variance: the symbols' means and variances. Pilots are certain, and data starts at 0, 1.
        n0: the noise power, with whatever the channel's model cannot fit.
        weight: one over the noise power with which each element entered `h`, if data did.
        llr, prior: the last detector's extrinsic LLRs in the elements with data, and a decoder's.
        memory: what a family leaves for its later layers and stages.
        colour: the covariance of noise and interference over `n0`, or None where it is white. With
            a colour, `error` and `weight` are those of the whitened antennas.
        excess: further noise in single elements, as of a burst, or None.
        ramp: each stream's offsets and its phase in each symbol, if those were sought.
        reads_tones: not from a `Survey` until a `Phase`. Without their phase they would mislead.
        passed: for each user, its block and whether that has passed its CRC in a decoder inside.
        surveyed_n0: a `Survey`'s. Without one, `n0` is the caller's word, and is never lowered.
        surveyed_noise: the same with the interference.
        fades: whether it saw a stream fade between its pilots, perhaps faster than the basis.

    >>> import dataclasses
    >>> def shrunk(belief: ubp.SlotBelief) -> ubp.SlotBelief:
    ...     return dataclasses.replace(belief, h=0.9 * belief.h)
    """

    h: Complex[Tensor, "D #S #F N M"]
    error: Float[Tensor, "D #S #F M"]
    x: Complex[Tensor, "D S F M"]
    variance: Float[Tensor, "D S F M"]
    n0: Float[Tensor, " D"]
    weight: Float[Tensor, "D S F"] | None = None
    llr: Float[Tensor, "D T M bits"] | None = None
    prior: Float[Tensor, "D T M bits"] | None = None
    memory: Any = None
    colour: Colour | None = None
    excess: Float[Tensor, "D S F"] | None = None
    ramp: Ramp | None = None
    reads_tones: bool = True
    passed: list[tuple[Bool[Tensor, "D _"], Bool[Tensor, " D"]]] | None = None
    surveyed_n0: Float[Tensor, " D"] | None = None
    surveyed_noise: Float[Tensor, " D"] | None = None
    fades: Bool[Tensor, " D"] | None = None

    def known_pilots(self, layout: SlotLayout) -> tuple[Int[Tensor, " P"], Bool[Tensor, "S F"]]:
        """The symbols, and the elements, that a channel may be fitted to before any data."""
        if self.reads_tones:
            return layout.pilot_symbols, layout.has_pilot
        return layout.training_symbols, layout.has_pilot & layout.trains.any(1, keepdim=True)

    def with_excess(self, noise: Tensor) -> Tensor:
        return noise if self.excess is None else noise + self.excess

    @property
    def noise(self) -> Float[Tensor, "D #S #F"]:
        """`n0`, with the interference that no direction escapes."""
        return self.n0.view(-1, 1, 1) * (1 if self.colour is None else self.colour.level)

    @property
    def interference(self) -> Float[Tensor, " D"]:
        """Its mean power at an antenna."""
        excess = 0 if self.colour is None else self.colour.powers.mean((1, 2, 3)) - 1
        return self.n0 * excess

    def heard_error(self, layout: SlotLayout) -> Float[Tensor, "D #S F"]:
        """Of all streams, each in its own band: beyond that its channel is unknown, and unheard."""
        return (self.error * layout.sends.to(self.error)).sum(-1)

    def is_doubtful(self, layout: SlotLayout) -> Bool[Tensor, " D"]:
        """Whether the layers' model may be wrong: they leave other noise than a `Survey` found.

        At a high SNR any model may be.
        """
        if self.surveyed_n0 is None or self.surveyed_noise is None:
            return torch.ones_like(self.n0, dtype=torch.bool)
        white = self.with_excess(self.heard_error(layout)).mean((1, 2)) + self.n0
        whole = (white + self.interference) / self.surveyed_noise
        has_risen = whole.maximum(white / self.surveyed_n0) > _RISEN
        return has_risen | (whole < _FALLEN) | (self.n0 < SHARP)

    @classmethod
    def at_first(cls, slot: Slot) -> "SlotBelief":
        """Nothing is known but the pilots, and the power that the streams share."""
        (slots, *_, antennas), streams = slot.y.shape, slot.pilots.shape[-1]
        received = power(slot.y).mean((1, 2, 3))
        sent = (power(slot.pilots) + slot.is_data).sum(-1).mean()
        gain = (received - slot.n0).clamp_min(_LEAST_SIGNAL * streams) / sent
        return cls(
            slot.y.new_zeros(slots, 1, 1, antennas, streams),
            gain.view(-1, 1, 1, 1).expand(-1, 1, 1, streams),
            slot.pilots.expand(slots, -1, -1, -1),
            slot.is_data.expand(slots, -1, -1, -1),
            slot.n0,
        )


class ChannelStage(nn.Module):
    """A run of a receiver's layers. A layer is a module: `layer(belief, prepared) -> SlotBelief`.

    A description builds a family as `Family(first, layers, **options)`, where `first` says that no
    stage comes before. Defining a subclass makes its class name valid as a `family`.

    >>> import dataclasses
    >>> class MeanOverTime(torch.nn.Module):
    ...     def forward(self, belief, slot):
    ...         return dataclasses.replace(belief, h=belief.h.mean(1, keepdim=True))
    >>> class Still(ubp.ChannelStage):
    ...     def __init__(self, first, layers):
    ...         super().__init__(MeanOverTime() for _ in range(layers))
    >>> stages = {
    ...     "ls": {"family": "LeastSquares"},
    ...     "still": {"family": "Still"},
    ...     "mmse": {"family": "Detect", "detector": "mmse"},
    ... }
    >>> len(ubp.load_receiver({"stages": stages}).layers)
    3
    """

    families: ClassVar[dict[str, type["ChannelStage"]]] = {}
    follows: ClassVar[tuple[type, ...]] = ()  # if any, the stage before must be one of these
    finds_n0: ClassVar[bool] = False  # as the first stage, it need not be told
    has_channel: ClassVar[bool] = True  # if not, the next stage counts as the first

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        known = (cls.families if _is_ours(cls) else all_families()).get(cls.__name__)
        if known is not None and _is_ours(known) and not _is_ours(cls):
            raise UsageError(f"{cls.__name__} is the name of a built-in family: choose another")
        ChannelStage.families[cls.__name__] = cls

    def __init__(self, layers: Iterable[nn.Module]) -> None:
        super().__init__()
        self.layers = nn.ModuleList(layers)

    def front_end(self, slot: Slot) -> Slot:
        """What the first stage makes of the slot before any stage sees it."""
        return slot

    def prepare(self, belief: SlotBelief, slot: Slot) -> Any:
        """Do the work that all layers share. The result is each layer's second argument."""
        return slot

    def soft_output(self, belief: SlotBelief, prepared: Any) -> SlotBelief:
        """Bring up to date what only later stages need, such as `h` from `memory`."""
        return belief

    def forward(self, belief: SlotBelief, prepared: Any) -> Iterator[SlotBelief]:
        """Yield the belief after each layer."""
        for layer in self.layers:
            belief = layer(belief, prepared)
            yield belief


def combiner_of(mixing: Complex[Tensor, "D N K"]) -> Complex[Tensor, "D K N"]:
    """Its pseudo-inverse, since its columns are orthogonal."""
    return (mixing / power(mixing).sum(1, keepdim=True)).mH


def only_layer(layer: nn.Module, layers: int) -> list[nn.Module]:
    """For a family whose work gains nothing by being repeated."""
    if layers != 1:
        raise UsageError(f"this family has one layer, not layers={layers}")
    return [layer]


def all_families() -> dict[str, type[ChannelStage]]:
    """Every family by name: those of the files in this folder, and the user's."""
    import_siblings(__name__)
    return ChannelStage.families


def _is_ours(family: type) -> bool:
    return family.__module__.startswith(f"{__name__.partition('.')[0]}.")
