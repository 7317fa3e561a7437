"""What every channel source provides."""

import inspect
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple, Self

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_bp.errors import UsageError, check_integer, warn
from unfolded_bp.tools.files import import_siblings
from unfolded_bp.tools.tensors import as_tensor, seeded

MOST_ANTENNAS = MOST_USERS = 1024


class ResourceGrid(NamedTuple):
    """The elements of a slot, as a channel model needs them."""

    symbols: int
    subcarriers: int
    spacing_hz: float
    symbol_seconds: float  # with the cyclic prefix

    def seconds(self, device: Any) -> Float[Tensor, " S"]:
        return self.symbol_seconds * torch.arange(self.symbols, device=device).float()

    def hertz(self, device: Any) -> Float[Tensor, " F"]:
        """From the carrier."""
        steps = torch.arange(self.subcarriers, device=device) - self.subcarriers // 2
        return self.spacing_hz * steps.float()


@dataclass(frozen=True)
class Drops:
    """Drops of users with one channel each, and what is known of their statistics.

    Attributes:
        h: the channels. Those of a slot have its symbols and subcarriers after D.
        beam_powers: each user's mean power in each DFT beam, where plans should rest on it.
        factor: makes F, where F F^H is each user's covariance. It is large and seldom needed.
    """

    h: Complex[Tensor, "D *grid N M"]
    beam_powers: Float[Tensor, "D N M"] | None = None
    factor: Callable[[], Complex[Tensor, "#D #M N K"]] | None = None

    def covariance(self) -> Complex[Tensor, "D M N N"]:
        """Each user's spatial covariance."""
        if self.factor is None:
            raise UsageError("this channel source has no covariances")
        factor, (drops, *_, antennas, users) = self.factor(), self.h.shape
        return (factor @ factor.mH).expand(drops, users, antennas, antennas)

    def over_slot(self) -> "Drops":
        """Flat channels, as one symbol and one subcarrier that stand for all."""
        return replace(self, h=self.h[:, None, None])


class ChannelSource:
    """Draws channels of one size. For a model of your own, subclass it and write `channels`.

    The class name then serves as `channel.kind` on the command line, and further arguments of
    `__init__` as further keys of `channel`. SNRs assume entries of mean power 1. For a channel that
    changes over a slot, write `responses` too.

    Attributes:
        label: for a figure's title.
        notes: what the user should be told about how the channels were read.
        distinct: the number of independent samples, if finite. Drop i is then sample i mod that.
        most_drops: in one batch on a CPU; fewer for a slow source.
        users_are_alike: whether all users' channels follow one law.

    >>> class LineOfSight(ubp.ChannelSource):
    ...     def channels(self, count, generator):
    ...         place = {"device": generator.device}
    ...         turn = 6.283 * torch.rand(count, 1, self.users, generator=generator, **place)
    ...         return torch.exp(1j * turn * torch.arange(self.antennas, **place)[:, None])
    >>> ubp.Link(LineOfSight(16, 4)).draw(5, snr_db=0).h.shape
    torch.Size([5, 1, 16, 4])
    """

    kinds: ClassVar[dict[str, type["ChannelSource"]]] = {}
    kind: ClassVar[str]
    options: dict[str, Any]  # the arguments that it was built with, but for its size
    label: str = "own channel"
    notes: tuple[str, ...] = ()
    distinct: int | None = None
    most_drops: int = 500
    users_are_alike: bool = True

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        is_unnamed_model = "kind" not in vars(cls) and {"channels", "responses"} & set(vars(cls))
        if not cls.is_built_in() or is_unnamed_model:
            cls.kind = cls.__name__
        known = None if cls.is_built_in() else all_kinds().get(cls.kind)
        if known is not None and known.is_built_in():
            raise UsageError(f"{cls.kind} is the name of a built-in channel: choose another")
        if "kind" in vars(cls):  # a base of built-in sources has none
            ChannelSource.kinds[cls.kind] = cls

    def __new__(cls, *arguments: Any, **named: Any) -> Self:
        source = super().__new__(cls)
        with suppress(TypeError):  # __init__ then reports the mistake
            given = inspect.signature(cls.__init__).bind_partial(source, *arguments, **named)
            given.apply_defaults()
            unrecorded = (next(iter(given.arguments)), "antennas", "users")
            source.options = {k: v for k, v in given.arguments.items() if k not in unrecorded}
        return source

    def __init__(self, antennas: int, users: int) -> None:
        self.antennas, self.users = (
            check_integer("antennas", antennas),
            check_integer("users", users),
        )
        if self.antennas > MOST_ANTENNAS or self.users > MOST_USERS:
            raise UsageError(
                f"{self.antennas} antennas x {self.users} users is past the limit of "
                f"{MOST_ANTENNAS} x {MOST_USERS}"
            )

    @classmethod
    def is_built_in(cls) -> bool:
        return cls.__module__.startswith(f"{__package__}.")

    def channels(self, count: int, generator: torch.Generator) -> Any:
        """`[count, antennas, users]` complex, on the generator's device and from its randomness."""
        if type(self).draw is ChannelSource.draw and not self._has_responses:
            raise UsageError(
                f"{type(self).__name__} needs a method channels(self, count, generator)"
            )
        return self.draw(range(count), generator).h

    def responses(
        self,
        count: int,
        generator: torch.Generator,
        seconds: Float[Tensor, " S"],
        hertz: Float[Tensor, " F"],
    ) -> Any:
        """`[count, S, F, antennas, users]` at these times and distances from the carrier."""
        raise NotImplementedError

    def draw(self, drops: range, generator: torch.Generator) -> Drops:
        """The drops with these numbers, and what is known of their statistics."""
        if type(self).channels is ChannelSource.channels and self._has_responses:
            return Drops(self.over_slot(drops, generator, ResourceGrid(1, 1, 0, 0)).h[:, 0, 0])
        return self._by_own("channels", drops, generator, {})

    def over_slot(self, drops: range, generator: torch.Generator, grid: ResourceGrid) -> Drops:
        """The same for slots."""
        if not self._has_responses:
            return self.draw(drops, generator).over_slot()
        device = generator.device
        axes = {"symbols": grid.seconds(device), "subcarriers": grid.hertz(device)}
        return self._by_own("responses", drops, generator, axes)

    def notes_on(self, grid: ResourceGrid) -> tuple[str, ...]:
        """What the user should be told about how the channels fill a slot."""
        if self._has_responses or type(self).over_slot is not ChannelSource.over_slot:
            return ()
        return (f"The channel ({self.label}) is the same in all symbols and subcarriers.",)

    @property
    def _has_responses(self) -> bool:
        return type(self).responses is not ChannelSource.responses

    def _by_own(
        self, method: str, drops: range, generator: torch.Generator, axes: dict[str, Tensor]
    ) -> Drops:
        # Models that draw from the global generators repeat too, and leave those as they were.
        seed = hash((generator.initial_seed(), drops.start)) % 2**32
        with seeded(seed, generator.device):
            h = as_tensor(getattr(self, method)(len(drops), generator, *axes.values()))
        shape = [len(drops), *map(len, axes.values()), self.antennas, self.users]
        if not isinstance(h, Tensor) or not h.is_complex() or list(h.shape) != shape:
            found = f"{h.dtype} of {list(h.shape)}" if isinstance(h, Tensor) else type(h).__name__
            raise UsageError(
                f"{type(self).__name__}.{method} must return a complex "
                f"[{', '.join(['count', *axes])}, antennas, users], here {shape}, not {found}"
            )
        return Drops(h.to(generator.device, torch.complex64))

    def warn_unless_repeatable(self) -> None:
        """Resuming, ranks and validation all rest on a seed giving the same channels again."""
        if self.is_built_in():
            return
        # The first draw may import a library, which may reseed its generator.
        _, first, second = (self.draw(range(2), torch.Generator().manual_seed(0)) for _ in range(3))
        if not torch.allclose(first.h, second.h, equal_nan=True):
            warn(
                f"{type(self).__name__} gives other channels each time for one seed, so results "
                "will not repeat: draw from the generator that `channels` is given"
            )

    def part(self, name: str) -> Self:
        """The source for `train` or `validation`. Only a finite one has parts that differ."""
        return self

    def others(self) -> Self:
        """A source of the same law whose channels, if it can tell, are not under test."""
        return self

    def overlaps(self, trained: Mapping[str, Any]) -> bool:
        """Whether weights with this `summary` of their channels have seen some of these."""
        return False

    def identity(self) -> dict[str, Any]:
        """What decides the channels, beside their size."""
        return {"kind": self.kind, **self.options}

    def summary(self) -> dict[str, Any]:
        """What trained weights record about their channels."""
        return {"channel": type(self).__name__, "antennas": self.antennas, "users": self.users}


def all_kinds() -> dict[str, type[ChannelSource]]:
    """Every source by its `channel.kind`: those of the files in this folder, and the user's."""
    import_siblings(__name__)
    return ChannelSource.kinds


def complex_normal(generator: torch.Generator, *shape: int) -> Complex[Tensor, "..."]:
    """CN(0, 1) entries on the generator's device."""
    return torch.randn(shape, dtype=torch.complex64, device=generator.device, generator=generator)
