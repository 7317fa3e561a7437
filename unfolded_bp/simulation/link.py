"""The uplink of eq. (1): from a seed to bits, channels and received vectors."""

from collections.abc import Callable
from dataclasses import dataclass, field
from enum import IntEnum
from functools import cached_property

import numpy as np
import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from unfolded_bp.beams import BeamPlan, BeamRule, dft
from unfolded_bp.channels.estimation import Estimator
from unfolded_bp.channels.source import ChannelSource, Drops, complex_normal
from unfolded_bp.detectors.detector import Detector
from unfolded_bp.errors import UsageError, whole
from unfolded_bp.modulation import Constellation
from unfolded_bp.planes import power
from unfolded_bp.simulation.coding import Ldpc

MOST_EDGES = 2**26  # antennas x users x vectors, for one channel
_BATCH_EDGES = 2**21


class Stream(IntEnum):
    """Whatever the seeds, these draw different samples."""

    EVALUATION = 0
    TRAINING = 1
    VALIDATION = 2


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
    _choose_plan: Callable[[], BeamPlan]

    @cached_property
    def plan(self) -> BeamPlan:
        """The beams of each drop, as `[D, 1, ...]`."""
        return self._choose_plan()[:, None]

    def arguments(self, detector: Detector) -> tuple[Tensor, Tensor, Tensor, BeamPlan | None]:
        """`(y, h, n0, plan)`, without choosing a plan that the detector would ignore."""
        return self.y, self.h, self.n0, self.plan if detector.uses_plan else None


@dataclass(frozen=True)
class Link:
    """A channel source, with what is sent over it and what the receiver knows of it."""

    source: ChannelSource
    constellation: Constellation = field(default_factory=lambda: Constellation(2))
    vectors_per_channel: int = 1
    beams: BeamRule = field(default_factory=BeamRule)
    estimator: Estimator = field(default_factory=Estimator)
    code: Ldpc | None = None

    def __post_init__(self) -> None:
        self.beams.sizes(self.source.antennas, self.source.users)
        self.estimator.pilot_energy(self.source.users)
        if self.edges > MOST_EDGES:
            raise UsageError(
                f"antennas x users x vectors a channel is {self.edges}, past the limit of "
                f"{MOST_EDGES}"
            )

    @property
    def vectors(self) -> int:
        """T. A coded link sends one codeword a user over each channel."""
        if self.code is not None:
            return self.code.length // self.constellation.bits_per_symbol
        return whole("vectors_per_channel", self.vectors_per_channel)

    @property
    def edges(self) -> int:
        return self.source.antennas * self.source.users * self.vectors

    @property
    def bits_per_drop(self) -> int:
        return self.vectors * self.source.users * self.constellation.bits_per_symbol

    @property
    def batch_drops(self) -> int:
        """Drops in a batch. It bounds memory, and like the samples it depends on no machine."""
        with_covariances = self.beams.kind == "eigen" or self.estimator.method == "mmse"
        cost = self.edges + with_covariances * self.source.users * self.source.antennas**2 // 4
        return max(1, min(self.source.most_drops, _BATCH_EDGES // cost))

    def draw(
        self,
        drops: int,
        snr_db: float | tuple[float, float],
        seed: int = 0,
        index: int = 0,
        device: torch.device | str = "cpu",
        stream: Stream = Stream.EVALUATION,
    ) -> Batch:
        """Batch number `index` of a seed. It has the same bits, channels and noise at every SNR.

        Args:
            snr_db: Es/N0, or a range from which each drop draws its own.
        """
        state = np.random.SeedSequence([whole("seed", seed, 0), stream, index]).generate_state(1)
        generator = torch.Generator(device).manual_seed(int(state[0]))
        drawn = self.source.draw(range(index * drops, (index + 1) * drops), generator)
        bits, message = self._bits(drops, generator)
        x = self.constellation.modulate(bits)
        low, high = snr_db if isinstance(snr_db, tuple) else (snr_db, snr_db)
        snr = low + (high - low) * torch.rand(drops, device=device, generator=generator)
        n0 = 10 ** (-snr / 10)
        noise = complex_normal(generator, drops, self.vectors, self.source.antennas)
        y = x @ drawn.h.mT + n0.sqrt()[:, None, None] * noise
        h, told_n0 = self.estimator.estimate(drawn, n0, generator)
        return Batch(
            bits,
            x,
            y,
            h[:, None],
            told_n0[:, None],
            drawn,
            n0,
            message,
            lambda: self._plan(drawn, h),
        )

    def _bits(self, drops: int, generator: torch.Generator) -> tuple[Tensor, Tensor | None]:
        def coin(*shape: int) -> Tensor:
            return torch.randint(
                2, shape, dtype=torch.bool, device=generator.device, generator=generator
            )

        users, width = self.source.users, self.constellation.bits_per_symbol
        if self.code is None:
            return coin(drops, self.vectors, users, width), None
        message = coin(drops, users, self.code.message_length)
        return self.code.encode(message), message

    def _plan(self, drawn: Drops, h: Complex[Tensor, "D N M"]) -> BeamPlan:
        """From the drop's statistics where they point anywhere, else from the known channel."""
        if drawn.beam_powers is not None:
            if self.beams.kind == "eigen":
                return self.beams.from_covariance(drawn.covariance())
            return self.beams.from_powers(drawn.beam_powers)
        if self.beams.kind == "eigen":
            return self.beams.from_covariance(h.mT.unsqueeze(-1) * h.mH.unsqueeze(-2))
        return self.beams.from_powers(power(dft(h, -2)))
