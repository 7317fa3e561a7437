"""What to train on, and how."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from unfolded_bp.errors import UsageError, check_choice, check_integer, check_number
from unfolded_bp.simulation.protocols import AnyBatch, AnyLink, Stream

MOST_STEP_EDGES = 2**26  # channels x vectors x antennas x users, in one step
VALIDATION_SNRS = 3


@dataclass(frozen=True)
class Scenario:
    """A link and a range of SNRs. It gets `weight` steps of every round through the scenarios."""

    link: AnyLink
    validation_link: AnyLink
    snr_db: tuple[float, float]
    weight: int = 1

    @property
    def validation_snrs(self) -> list[float]:
        """The centres of equal parts of the range."""
        low, high = self.snr_db
        parts = VALIDATION_SNRS if high > low else 1
        return [low + (high - low) * (k + 0.5) / parts for k in range(parts)]

    def validation_batches(
        self, snr_db: float, vectors: int, seed: int, device: Any
    ) -> Iterator[AnyBatch]:
        """The same batches at every call, from a stream that no training step draws."""
        link = self.validation_link
        drops = math.ceil(vectors / link.vectors)
        size = min(drops, link.batch_drops)
        for index in range(math.ceil(drops / size)):
            yield link.draw(size, snr_db, seed, index, device, Stream.VALIDATION)

    def summary(self) -> dict[str, Any]:
        return {**self.link.source.summary(), "snr_db": list(self.snr_db)}


@dataclass(frozen=True)
class Recipe:
    """The optimisation's settings; `fit` explains each."""

    steps: int
    channels_per_step: int
    learning_rate: float
    gradient_clip: float
    earlier_layers: int
    earlier_weight: float
    validations: int
    validation_vectors: int
    layer_by_layer: bool = False

    def __post_init__(self) -> None:
        for name, value in vars(self).items():
            if name == "layer_by_layer":
                check_choice("value of training.layer_by_layer", value, (False, True))
            elif name in ("learning_rate", "gradient_clip", "earlier_weight"):
                check_number(f"training.{name}", value, 0)
            else:
                count = check_integer(
                    f"training.{name}", value, 0 if name == "earlier_layers" else 1
                )
                object.__setattr__(self, name, count)

    @property
    def steps_per_epoch(self) -> int:
        """The steps from one validation and checkpoint to the next."""
        return math.ceil(self.steps / self.validations)

    def check_size(self, scenario: Scenario) -> None:
        edges = self.channels_per_step * scenario.link.edges
        if edges > MOST_STEP_EDGES:
            raise UsageError(
                f"channels a step x vectors x antennas x users is {edges}, past the limit of "
                f"{MOST_STEP_EDGES}: lower training.channels_per_step"
            )
