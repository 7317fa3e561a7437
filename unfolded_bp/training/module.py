"""The Lightning module: one step, and the record of the best validated weights."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import lightning
import torch
from torch import Tensor

from unfolded_bp.detectors import weights
from unfolded_bp.detectors.detector import Detector
from unfolded_bp.simulation.link import Batch, Stream
from unfolded_bp.training.loss import layered_loss
from unfolded_bp.training.recipe import Recipe, Scenario
from unfolded_bp.training.validation import Cell, Validation, score, validation_llrs

CHECKPOINT_VERSION = 1


@dataclass
class Record:
    """How the training has gone so far."""

    start: Validation
    best: Validation
    best_step: int
    best_values: dict[str, Any]
    skipped_steps: int = 0

    def summary(self) -> dict[str, Any]:
        return {
            "best_step": self.best_step,
            "skipped_steps": self.skipped_steps,
            "start": [cell._asdict() for cell in self.start],
            "best": [cell._asdict() for cell in self.best],
        }


Watcher = Callable[[int, Validation, Record], None]  # told of each validation, with its step


class Learner(lightning.LightningModule):
    """Trains a detector on batches that are a function of (seed, step, rank) alone.

    No generator state needs saving for a resumed run to be the unbroken one.
    """

    def __init__(
        self,
        detector: Detector,
        scenarios: list[Scenario],
        recipe: Recipe,
        seed: int,
        out: Path,
        watcher: Watcher,
    ) -> None:
        super().__init__()
        self.detector, self.scenarios, self.recipe = detector, scenarios, recipe
        self.seed, self.out, self.watcher = seed, out, watcher
        turns = [((k + 0.5) / each.weight, each) for each in scenarios for k in range(each.weight)]
        self._round = [scenario for _, scenario in sorted(turns, key=lambda turn: turn[0])]
        self._record: Record | None = None

    @property
    def record(self) -> Record:
        """Made, on first use, from the starting weights."""
        if self._record is None:
            start = self._validate()
            self._record = Record(start, start, 0, weights.values_of(self.detector))
            self._publish(start, improved=True)
        return self._record

    def draw(self, step: int, rank: int = 0, ranks: int = 1) -> Batch:
        scenario = self._round[step % len(self._round)]
        size, index = self.recipe.channels_per_step, step * ranks + rank
        return scenario.link.draw(
            size, scenario.snr_db, self.seed, index, self.device, Stream.TRAINING
        )

    def loss(self, batch: Batch) -> Tensor:
        if not (batch.y.sum() + batch.h.sum() + batch.n0.sum()).isfinite():
            # Every rank must take the backward pass; NaN gradients make all of them skip the step.
            return sum(each.sum() for each in self.parameters()) * batch.n0.new_tensor(torch.nan)
        readouts = self.detector.trace(*batch.arguments(self.detector))
        return layered_loss(
            readouts, batch.bits, self.recipe.earlier_layers, self.recipe.earlier_weight
        )

    def train_dataloader(self) -> Any:
        return range(self.recipe.steps_per_epoch)

    def configure_optimizers(self) -> Any:
        optimiser = torch.optim.Adam(self.parameters(), self.recipe.learning_rate, foreach=True)
        decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, self.recipe.steps)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": decay, "interval": "step"}}

    def on_train_start(self) -> None:
        _ = self.record

    def training_step(self, _: int) -> Tensor:
        loss = self.loss(self.draw(self.global_step, self.global_rank, self.trainer.world_size))
        self.log("loss", loss, prog_bar=True, batch_size=self.recipe.channels_per_step)
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        norm = torch.nn.utils.clip_grad_norm_(self.parameters(), self.recipe.gradient_clip)
        if not norm.isfinite():
            optimizer.zero_grad(set_to_none=True)  # Adam leaves such parameters alone
            self.record.skipped_steps += 1

    def on_train_epoch_end(self) -> None:
        validation, record = self._validate(), self.record
        improved = score(validation) < score(record.best)
        if improved:
            record.best, record.best_step = validation, self.global_step
            record.best_values = weights.values_of(self.detector)
        self._publish(validation, improved)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        record = {**self.record.summary(), "best_values": self.record.best_values}
        checkpoint["unfolded_bp"] = {"format_version": CHECKPOINT_VERSION, "record": record}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = checkpoint["unfolded_bp"]["record"]
        cells = {name: [Cell(**cell) for cell in stored[name]] for name in ("start", "best")}
        self._record = Record(**{**stored, **cells})

    def validation_llrs(self) -> Iterator[tuple[Cell, Tensor, Tensor]]:
        self.detector.eval()
        vectors = self.recipe.validation_vectors
        yield from validation_llrs(self.detector, self.scenarios, vectors, self.seed, self.device)
        self.detector.train()

    def _validate(self) -> Validation:
        return [cell for cell, _, _ in self.validation_llrs()]

    def _publish(self, validation: Validation, improved: bool) -> None:
        if self.trainer.is_global_zero:
            if improved:
                weights.save(self.out / weights.FILE_NAME, self.detector, self.record.summary())
            self.watcher(self.global_step, validation, self.record)
