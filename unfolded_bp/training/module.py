"""The Lightning module: one step, and the record of the best validated weights."""

import copy
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import lightning
import torch
from torch import Tensor

from unfolded_bp.detectors import weights
from unfolded_bp.detectors.model import Model
from unfolded_bp.errors import NotFiniteError, UsageError, warn
from unfolded_bp.modulation import Constellation
from unfolded_bp.simulation.adapters import contender_on
from unfolded_bp.simulation.protocols import AnyBatch, Contender, Stream, batch_seed
from unfolded_bp.tools import formats
from unfolded_bp.tools.tensors import evaluating, seeded
from unfolded_bp.training.loss import Loss, chosen_loss, is_log_loss, layered_loss
from unfolded_bp.training.optimisers import parameters_of
from unfolded_bp.training.recipe import Recipe, Scenario
from unfolded_bp.training.validation import Cell, Validation, is_better, score, validation_llrs

_LOGGED_EVERY = 5


@dataclass
class History:
    """How the training has gone so far."""

    start: Validation
    best: Validation
    best_step: int
    best_values: dict[str, Any]
    skipped_steps: int = 0
    scores: list[tuple[int, float]] = field(default_factory=list)  # of each validation, by step

    def summary(self) -> dict[str, Any]:
        return {
            "best_step": self.best_step,
            "skipped_steps": self.skipped_steps,
            "start": [cell._asdict() for cell in self.start],
            "best": [cell._asdict() for cell in self.best],
            "scores": self.scores,
        }


class Learner(lightning.LightningModule):
    """Trains a detector on batches that are a function of (seed, batch number, rank) alone.

    No generator state needs saving for a resumed run to be the unbroken one.
    """

    def __init__(
        self,
        detector: Model,
        scenarios: list[Scenario],
        recipe: Recipe,
        seed: int,
        out: Path | None,
        loss: str | Loss,
        optimizer: torch.optim.Optimizer | None,
    ) -> None:
        super().__init__()
        self.detector, self.scenarios, self.recipe = detector, scenarios, recipe
        self.seed, self.out, self._optimizer = seed, out, optimizer
        # In a tuple, so that a loss which is a module stays out of the checkpoint.
        self._loss, self.scores_llrs = (chosen_loss(loss),), is_log_loss(loss)
        self.watcher: Callable[[int, Validation], None] = lambda step, validation: None
        turns = [(each, k) for each in scenarios for k in range(each.weight)]
        self._round = sorted(turns, key=lambda turn: (turn[1] + 0.5) / turn[0].weight)
        self._record_is_stale = False
        self._record: History | None = None
        self._by_modulation: dict[int, Contender] = {}
        self._last_loss = torch.zeros(())

    @property
    def record(self) -> History:
        """Made, on first use, from the starting weights."""
        if self._record is None:
            start = self._validate()
            self._record = History(start, start, 0, weights.values_of(self.detector))
            self._publish(start, improved=True)
        return self._record

    @property
    def working_device(self) -> torch.device:
        """Unlike `device`, also right before training starts and after it ends."""
        return self.trainer.strategy.root_device

    def contender_for(self, batch: AnyBatch) -> Contender:
        """The model, or for a mix of modulations its copy with the same parameters."""
        bits, model = batch.bits.shape[-1], self.detector
        if bits not in self._by_modulation:
            subject = model.for_modulation(Constellation(bits))
            self._by_modulation[bits] = contender_on(self.scenarios[0].link, model.name, subject)
        contender = self._by_modulation[bits]
        if contender.subject.training != model.training:
            contender.subject.train(model.training)
        return contender

    def draw(self, number: int, rank: int = 0, ranks: int = 1) -> AnyBatch:
        rounds, place = divmod(number, len(self._round))
        scenario, within = self._round[place]
        size, index = self.recipe.channels_per_step, number * ranks + rank
        turn, device = (rounds * scenario.weight + within) * ranks + rank, self.working_device
        return scenario.link.draw(
            size, scenario.snr_db, self.seed, index, device, Stream.TRAINING, turn
        )

    def loss(self, batch: AnyBatch) -> Tensor:
        recipe = self.recipe
        try:
            readouts = self.contender_for(batch).trace(batch)[: self._depth()]
        except NotFiniteError:
            # Every rank must take the backward pass; NaN gradients make all of them skip the step.
            return self._touch_all() * torch.nan
        loss = layered_loss(
            readouts, batch.bits, recipe.earlier_layers, recipe.earlier_weight, *self._loss
        )
        if not isinstance(loss, Tensor) or loss.ndim:
            raise UsageError("loss(llr, bits) must return one number, as a tensor: take its mean")
        # Some layers may have had no part in this loss, and DDP waits for every gradient.
        is_partial = recipe.layer_by_layer or self.detector.may_skip_layers
        return loss + 0 * self._touch_all() if is_partial else loss

    def train_dataloader(self) -> Any:
        return range(self.recipe.steps_per_epoch * self.trainer.accumulate_grad_batches)

    def configure_optimizers(self) -> Any:
        parameters = [each for each in self.parameters() if each.requires_grad]
        given, rate = self._optimizer, self.recipe.learning_rate
        if given is None:  # the fused form keeps its count of steps on the device
            is_real = not any(each.is_complex() for each in parameters)
            given = torch.optim.Adam(parameters, rate, fused=is_real)
        decay = torch.optim.lr_scheduler.CosineAnnealingLR(given, self.recipe.steps)
        return {"optimizer": given, "lr_scheduler": {"scheduler": decay, "interval": "step"}}

    def on_train_start(self) -> None:
        record = self.record
        if self._record_is_stale:
            warn(
                "the detectors were corrected since this training began: validating its best again"
            )
            now = copy.deepcopy(self.detector.state_dict())
            weights.assign(self.detector, record.best_values)
            record.best = self._validate()
            self.detector.load_state_dict(now)

    def training_step(self, place: int) -> Tensor:
        accumulated, ranks = self.trainer.accumulate_grad_batches, self.trainer.world_size
        number = self.global_step * accumulated + place % accumulated
        batch = self.draw(number, self.global_rank, ranks)
        own_seed = batch_seed(self.seed, Stream.TRAINING, number * ranks + self.global_rank) + 1
        with seeded(own_seed, self.working_device):  # for dropout
            loss = self.loss(batch)
        self._last_loss = loss.detach()
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        norm = torch.nn.utils.clip_grad_norm_(parameters_of(optimizer), self.recipe.gradient_clip)
        size, loss = torch.stack((norm, self._last_loss.to(norm))).tolist()  # one wait for both
        if not math.isfinite(size):
            optimizer.zero_grad(set_to_none=True)  # optimisers leave such parameters alone
            self.record.skipped_steps += 1
        elif self.logger and (self.global_step + 1) % min(_LOGGED_EVERY, self.recipe.steps) == 0:
            self.logger.log_metrics({"loss": loss}, self.global_step)

    def on_train_epoch_end(self) -> None:
        validation, record = self._validate(), self.record
        improved = is_better(validation, record.best, self.scores_llrs)
        if improved:
            record.best, record.best_step = validation, self.global_step
            record.best_values = weights.values_of(self.detector)
        self._publish(validation, improved)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        record = {**self.record.summary(), "best_values": self.record.best_values}
        checkpoint["unfolded_bp"] = {"format_version": formats.CHECKPOINT, "record": record}

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        stored = checkpoint["unfolded_bp"]["record"]
        cells = {name: [Cell(**cell) for cell in stored[name]] for name in ("start", "best")}
        self._record = History(**{**stored, **cells})
        self._record_is_stale = checkpoint["unfolded_bp"]["format_version"] < formats.CHECKPOINT
        checkpoint.get("callbacks", {}).pop("Timer", None)  # `max_time` is for each start
        # Lightning would take one more batch for the old epoch, and so validate, and choose the
        # best weights, at other steps than an unbroken run.
        steps_done = checkpoint["global_step"] % self.recipe.steps_per_epoch
        done = steps_done * self.trainer.accumulate_grad_batches
        progress = checkpoint["loops"]["fit_loop"]["epoch_loop.batch_progress"]
        progress.update(current=dict.fromkeys(progress["current"], done), is_last_batch=False)
        decay, steps = checkpoint["lr_schedulers"][0], self.recipe.steps
        if decay["T_max"] != steps:  # more steps: go on from this place of the longer cosine
            share = (1 + math.cos(math.pi * decay["last_epoch"] / steps)) / 2
            decay["T_max"] = steps
            for group in checkpoint["optimizer_states"][0]["param_groups"]:
                group["lr"] = share * group["initial_lr"]

    def validation_llrs(self) -> Iterator[tuple[Cell, Tensor, Tensor]]:
        vectors, device = self.recipe.validation_vectors, self.working_device
        with evaluating(self.detector), seeded(self.seed, device):
            yield from validation_llrs(
                self.contender_for, self.scenarios, vectors, self.seed, device
            )

    def forget_copies(self) -> None:
        """After a change that the other modulations' copies of the model do not share."""
        self._by_modulation.clear()

    def _depth(self) -> int | None:
        """The layer that the loss is taken at; None for the last."""
        if not self.recipe.layer_by_layer:
            return None
        layers = self.detector.layers
        depths = [
            k for k, layer in enumerate(layers, start=1) if any(True for _ in layer.parameters())
        ]
        depths = [*(depths or range(1, len(layers) + 1))[:-1], len(layers)]
        return depths[self.global_step * len(depths) // self.recipe.steps]

    def _touch_all(self) -> Tensor:
        return torch.stack([each.sum().real for each in self.parameters()]).sum()

    def _validate(self) -> Validation:
        return [cell for cell, _, _ in self.validation_llrs()]

    def _publish(self, validation: Validation, improved: bool) -> None:
        # A resumed run may validate its last step again.
        scores = dict(self.record.scores) | {self.global_step: score(validation)}
        self.record.scores = list(scores.items())
        if self.trainer.is_global_zero:
            if improved and self.out is not None:
                summary = {**self.record.summary(), "finished": False}
                weights.save(self.out / weights.FILE_NAME, self.detector, summary)
            self.watcher(self.global_step, validation)
