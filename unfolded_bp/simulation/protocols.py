"""All that evaluating and training know: a link draws batches, and a contender answers them."""

import copy
import time
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import Any, ClassVar, NamedTuple, Protocol, Self, TypeVar

import numpy as np
import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor

from unfolded_bp.channels.source import ChannelSource
from unfolded_bp.errors import UsageError, check_integer
from unfolded_bp.modulation import Constellation
from unfolded_bp.simulation.measures.measure import Measure, all_measures
from unfolded_bp.simulation.snr import snr_range
from unfolded_bp.tools.files import import_siblings
from unfolded_bp.tools.tensors import full_precision, synchronise

Result = TypeVar("Result")
MOST_EDGES = 2**26  # antennas x users x vectors, in one drop


class Stream(IntEnum):
    """Whatever the seeds, these draw different samples."""

    EVALUATION = 0
    TRAINING = 1
    VALIDATION = 2


def batch_seed(seed: int, stream: Stream, index: int) -> int:
    entropy = [check_integer("seed", seed, 0), stream, index]
    return int(np.random.SeedSequence(entropy).generate_state(1)[0])


class Counted(NamedTuple):
    """What is scored, on a link whose arrays also have room for bits that nobody sends."""

    bits: Bool[Tensor, "T M bits"]
    message: Bool[Tensor, "users K"]


class AnyBatch(Protocol):
    """The truth to score by: D independent drops, each with T data vectors of M users.

    What a contender may see of a batch is between it and the link.
    """

    @property
    def bits(self) -> Bool[Tensor, "D T M bits"]: ...

    @property
    def message(self) -> Bool[Tensor, "D users K"] | None: ...

    @property
    def counted(self) -> Counted | None: ...


class AnyLink(ABC):
    """Draws batches from a seed. Defining a subclass makes its name valid as `link.subclass`."""

    subclasses: ClassVar[dict[str, type["AnyLink"]]] = {}
    given: ClassVar[str]  # the kind of `Model` that its batches are given to
    source: ChannelSource
    constellation: Constellation
    code: Any  # None, a flat link's `Code`, or the `PuschSlots` of 5G slots

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        if AnyLink not in cls.__bases__:
            AnyLink.subclasses[cls.__name__] = cls

    @property
    @abstractmethod
    def vectors(self) -> int:
        """T, the data vectors of a drop."""

    @property
    @abstractmethod
    def batch_drops(self) -> int:
        """Drops in a batch on a CPU. It bounds memory, and like the samples fits any machine."""

    @abstractmethod
    def batch_drops_on(self, device: torch.device | str) -> int: ...

    @property
    @abstractmethod
    def traits(self) -> list[str]:
        """For a title: what sets it apart, beside its size, modulation, channel and code."""

    @abstractmethod
    def identity(self) -> dict[str, Any]:
        """What decides the samples, under the names of the commands' keys."""

    @abstractmethod
    def sample(self, drops: range, snr_db: tuple[Any, Any], generator: torch.Generator) -> AnyBatch:
        """The drops with these numbers, each at an SNR from this range."""

    @property
    def edges(self) -> int:
        return self.source.antennas * self.source.users * self.vectors

    @property
    def modulation(self) -> str:
        return self.constellation.name

    @property
    def symbols_per_drop(self) -> int:
        return self.vectors * self.source.users

    @property
    def bits_per_drop(self) -> int:
        return self.symbols_per_drop * self.constellation.bits_per_symbol

    @property
    def total_power(self) -> float:
        """Of all users together, where one that the SNR refers to has 1."""
        return self.source.users

    @property
    def information_bits(self) -> float:
        """In one data symbol."""
        bits = self.constellation.bits_per_symbol
        return bits if self.code is None else self.code.message_length / self.vectors

    @property
    def title(self) -> str:
        source, modulation = self.source, self.modulation.upper().replace("QAM", "-QAM")
        parts = [f"{source.antennas} antennas", f"{source.users} users", modulation, source.label]
        rate = self.information_bits * self.symbols_per_drop / self.bits_per_drop
        return ", ".join(parts + self.traits + [f"rate {rate:.2g}"] * (self.code is not None))

    @property
    def notes(self) -> tuple[str, ...]:
        """What the user should be told about its channels."""
        return self.source.notes

    def part(self, name: str) -> Self:
        """The same link over the `train` or the `validation` part of its channels."""
        return self.over(self.source.part(name))

    def over(self, source: ChannelSource) -> Self:
        link = copy.copy(self)
        vars(link)["source"] = source
        return link

    def for_tracing(self) -> Self:
        """The link on which layers are watched."""
        return self

    def draw(
        self,
        drops: int,
        snr_db: Any,
        seed: int = 0,
        index: int = 0,
        device: torch.device | str = "cpu",
        stream: Stream = Stream.EVALUATION,
        turn: int | None = None,
    ) -> Any:
        """Batch number `index` of a seed. It has the same bits, channels and noise at every SNR.

        Args:
            snr_db: Es/N0, or a range `(low, high)` from which each drop draws its own. A tensor
                holds one SNR for each drop.
            turn: where links take turns, how many batches this one gave before. A source with
                finitely many channels goes through them by that, and so leaves none out.
        """
        ends = (snr_db, snr_db) if isinstance(snr_db, Tensor) else snr_range(snr_db)
        drops = check_integer("drops", drops, 0)
        device = torch.empty(0, device=device).device  # Sionna knows a GPU only with its index
        generator = torch.Generator(device).manual_seed(batch_seed(seed, stream, index))
        first = drops * (index if turn is None or self.source.distinct is None else turn)
        with full_precision(device):
            return self.sample(range(first, first + drops), ends, generator)

    def _channel_identity(self) -> dict[str, Any]:
        return {"channel": self.source.identity(), "source": self.source.summary()}

    @staticmethod
    def _checked(source: Any) -> ChannelSource:
        if not isinstance(source, ChannelSource):
            raise UsageError(f"a link needs a ChannelSource, not a {type(source).__name__}")
        return source

    def _check_size(self) -> None:
        if self.edges > MOST_EDGES:
            raise UsageError(
                f"antennas x users x vectors a channel is {self.edges}, past the limit of "
                f"{MOST_EDGES}"
            )


def subclasses_of(base: type[AnyLink]) -> dict[str, type[AnyLink]]:
    """By name: those of the files in this folder, and the user's."""
    import_siblings(__name__)
    return {name: each for name, each in AnyLink.subclasses.items() if issubclass(each, base)}


def random_bits(generator: torch.Generator, *shape: int) -> Bool[Tensor, "..."]:
    return torch.randint(2, shape, dtype=torch.bool, device=generator.device, generator=generator)


def random_n0(generator: torch.Generator, drops: int, low: Any, high: Any) -> Float[Tensor, " D"]:
    """For SNRs that are uniform in dB."""
    uniform = torch.rand(drops, dtype=torch.float32, device=generator.device, generator=generator)
    return 10 ** (-(low + (high - low) * uniform) / 10)


class Answer(NamedTuple):
    """What a contender makes of a batch."""

    llr: Float[Tensor, "D T M bits"]
    seconds: float
    searches: Int[Tensor, "D T"] | None = None  # how many left each vector in doubt
    h: Complex[Tensor, "D ..."] | None = None  # its estimate of the batch's `h`
    message: Bool[Tensor, "D M K"] | None = None  # if it has a decoder of its own
    blocks: Callable[[], list[Any]] | None = None  # its own way to the blocks of a 5G slot


@dataclass(frozen=True)
class Contender(ABC):
    """An adapter from a link's batches to something that is compared or trained."""

    name: str
    subject: Any
    arguments: Any = None  # that it was built with, where known

    kind: ClassVar[str | None] = None  # that of its subject, if it is a `Model`

    @abstractmethod
    def receive(self, batch: Any, prior: Float[Tensor, "D T M bits"] | None = None) -> Answer:
        """Its time leaves out the making of its arguments."""

    def trace(self, batch: Any) -> Sequence[Any]:
        """After each layer, `llr` as in an `Answer`, and what else its measures read."""
        return []

    @property
    def averaged(self) -> list[Measure]:
        """The measures that are kept beside its counts."""
        return [each for each in all_measures().values() if self.kind in each.averaged_for]

    @property
    def traced(self) -> list[Measure]:
        """The measures that are shown after each layer."""
        return [each for each in all_measures().values() if self.kind in each.traced_for]

    @property
    def takes_prior(self) -> bool:
        return False

    @property
    def searches(self) -> dict[str, bool]:
        """The names of its searches, and whether each proves what it settles."""
        return {}


def timed(call: Callable[[], Result], device: torch.device) -> tuple[Result, float]:
    synchronise(device)
    start = time.perf_counter()
    result = call()
    synchronise(device)
    return result, time.perf_counter() - start
