"""The uplink of eq. (1): from a seed to bits, channels and received vectors."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property
from typing import Any, ClassVar, Self

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from unfolded_bp.beams import BeamPlan, BeamRule, dft
from unfolded_bp.channels.estimation import Estimator
from unfolded_bp.channels.source import ChannelSource, Drops, complex_normal
from unfolded_bp.coding.ldpc import Ldpc
from unfolded_bp.detectors.detector import Detector
from unfolded_bp.errors import check_integer, construct
from unfolded_bp.modulation import Constellation
from unfolded_bp.planes import power
from unfolded_bp.simulation.protocols import AnyLink, random_bits, random_n0

_BATCH_EDGES = 2**21
_GPU_BATCH_EDGES, _GPU_BATCH_VECTORS = 2**25, 2**14


@dataclass(frozen=True)
class Batch:
    """D drops, each with one channel and T vectors. `h` and `n0` are what a detector is told."""

    bits: Bool[Tensor, "D T M bits"]
    x: Complex[Tensor, "D T M"]
    y: Complex[Tensor, "D T N"]
    h: Complex[Tensor, "D 1 N M"]
    n0: Float[Tensor, "D 1"]
    drops: Drops  # the true channels
    true_n0: Float[Tensor, " D"]
    message: Bool[Tensor, "D M K"] | None  # the information bits of a coded link
    rule: BeamRule
    counted = None  # everything is

    @cached_property
    def plan(self) -> BeamPlan:
        """Each drop's beams, as `[D, 1, ...]`: from its statistics where they point anywhere."""
        h, powers = self.h[:, 0], self.drops.beam_powers
        if self.rule.kind == "dft":
            return self.rule.from_powers(power(dft(h, -2)) if powers is None else powers)[:, None]
        if powers is None:
            return self.rule.from_covariance(h.mT.unsqueeze(-1) * h.mH.unsqueeze(-2))[:, None]
        return self.rule.from_covariance(self.drops.covariance())[:, None]

    def arguments(self, detector: Detector) -> tuple[Tensor, Tensor, Tensor, BeamPlan | None]:
        """`(y, h, n0, plan)` in the detector's precision, with no plan that it would ignore."""
        y = self.y.to(torch.complex128) if detector.is_double else self.y
        return y, self.h, self.n0, self.plan if detector.uses_plan else None


@dataclass(frozen=True)
class Link(AnyLink):
    """A channel source, with what is sent over it and what the receiver knows of it.

    Each drop has one channel h and T vectors y = h x + noise. Symbols have energy 1, so the noise
    variance at an antenna is N0 = 10^(-snr_db / 10).

    Args:
        source: the channels.
        constellation: a `Constellation`, or a name such as `16qam`.
        vectors_per_channel: T. With a code it follows from the codeword's length.
        beams, estimator, code: mappings with the keys of the commands' sections `beams`,
            `estimation` and `code`.

    >>> batch = ubp.Link(ubp.Rayleigh(8, 4), "16qam", vectors_per_channel=3).draw(5, snr_db=10)
    >>> batch.y.shape, batch.h.shape, batch.bits.shape
    (torch.Size([5, 3, 8]), torch.Size([5, 1, 8, 4]), torch.Size([5, 3, 4, 4]))
    """

    given: ClassVar[str] = "detector"
    source: ChannelSource
    constellation: Constellation = field(default_factory=lambda: Constellation(2))
    vectors_per_channel: int = 1
    beams: BeamRule = field(default_factory=BeamRule)
    estimator: Estimator = field(default_factory=Estimator)
    code: Ldpc | None = None

    def __post_init__(self) -> None:
        self._checked(self.source)
        object.__setattr__(self, "constellation", Constellation.of(self.constellation))
        for name, kind in (("beams", BeamRule), ("estimator", Estimator), ("code", Ldpc)):
            if isinstance(options := getattr(self, name), Mapping):
                object.__setattr__(self, name, construct(kind, options))
        self.beams.sizes(self.source.antennas, self.source.users)
        self.estimator.pilot_energy(self.source.users)
        self._check_size()

    @property
    def vectors(self) -> int:
        """T. A coded link sends one codeword a user over each channel."""
        if self.code is not None:
            return self.code.vectors(self.constellation.bits_per_symbol)
        return check_integer("vectors_per_channel", self.vectors_per_channel)

    @property
    def traits(self) -> list[str]:
        method = self.estimator.method
        return [] if method == "perfect" else [f"{method.upper()} estimates"]

    @property
    def batch_drops(self) -> int:
        return max(1, min(self.source.most_drops, _BATCH_EDGES // self._drop_cost))

    def batch_drops_on(self, device: torch.device | str) -> int:
        if torch.device(device).type == "cpu" or self.source.most_drops < ChannelSource.most_drops:
            return self.batch_drops
        # Activations hold a number for each level, and EP a matrix of 2 M x 2 M for each vector.
        overload = max(1, self.source.users / self.source.antennas)
        cost = self._drop_cost * overload * self.constellation.level_count / 2
        return max(1, min(_GPU_BATCH_VECTORS // self.vectors, int(_GPU_BATCH_EDGES / cost)))

    @property
    def _drop_cost(self) -> int:
        with_covariances = self.beams.kind == "eigen" or self.estimator.method == "mmse"
        return self.edges + with_covariances * self.source.users * self.source.antennas**2 // 4

    def identity(self) -> dict[str, Any]:
        return {
            "system": {
                "modulation": self.constellation.name,
                "vectors_per_channel": self.vectors_per_channel,
            },
            **self._channel_identity(),
            "beams": asdict(self.beams),
            "estimation": asdict(self.estimator),
            "code": None if self.code is None else asdict(self.code),
        }

    def for_tracing(self) -> Self:
        return replace(self, code=None, vectors_per_channel=1)

    def sample(self, drops: range, snr_db: tuple[Any, Any], generator: torch.Generator) -> Batch:
        drawn = self.source.draw(drops, generator)
        shape = len(drops), self.vectors, self.source.users
        x, bits, message = random_symbols(generator, shape, self.constellation, self.code)
        n0 = random_n0(generator, len(drops), *snr_db)
        noise = complex_normal(generator, len(drops), self.vectors, self.source.antennas)
        y = x @ drawn.h.mT + n0.sqrt()[:, None, None] * noise
        h, told_n0 = self.estimator.estimate(drawn, n0, generator)
        return Batch(bits, x, y, h[:, None], told_n0[:, None], drawn, n0, message, self.beams)


def random_symbols(
    generator: torch.Generator, shape: tuple[int, int, int], qam: Constellation, code: Ldpc | None
) -> tuple[Complex[Tensor, "D T M"], Bool[Tensor, "D T M bits"], Bool[Tensor, "D M K"] | None]:
    """Symbols of this shape, their bits, and with a code the messages."""
    if code is None:
        bits, message = random_bits(generator, *shape, qam.bits_per_symbol), None
    else:
        message = random_bits(generator, shape[0], shape[2], code.message_length)
        bits = code.encode(message, qam.bits_per_symbol)
    return qam.modulate(bits), bits, message
