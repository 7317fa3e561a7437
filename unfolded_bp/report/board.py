"""TensorBoard events of an evaluation and of a training."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, Self

from torch.utils.tensorboard import SummaryWriter

from unfolded_bp.report import layer_figures
from unfolded_bp.report.training import learned_values
from unfolded_bp.simulation.adapters import contender_on
from unfolded_bp.simulation.convergence import Convergence, measure_convergence
from unfolded_bp.training.module import Learner
from unfolded_bp.training.validation import Validation, score

_TRACED_VECTORS = 500


def log_convergence(out: Path, measured: Mapping[str, Convergence], snr_db: float) -> None:
    """Two figures, and one TensorBoard run for each detector, whose steps are the layers."""
    with SummaryWriter(out) as writer:
        for name, figure in layer_figures.convergence_figures(measured, snr_db).items():
            writer.add_figure(f"by_layer/{name}", figure)
    for name, convergence in measured.items():
        with SummaryWriter(out / re.sub(r"[^\w@=.+-]", "_", name), purge_step=0) as writer:
            _log_by_layer(writer, convergence, snr_db)


class TrainingBoard:
    """Logs each validation. The run `start` holds the starting values, to compare with."""

    def __init__(self, out: Path, learner: Learner) -> None:
        self.out, self.learner, self.detector = out, learner, learner.detector
        snrs = learner.scenarios[0].validation_snrs
        self.snr_db = snrs[len(snrs) // 2]

    def __enter__(self) -> Self:
        self.detector.to(self.learner.working_device)
        self.start_values, self.start_convergence = self.detector.layer_values(), self._measure()
        return self

    def __exit__(self, *_: Any) -> None:
        if self.learner.logger:
            self.learner.logger.finalize("success")

    def log(self, step: int, validation: Validation) -> None:
        logger: Any = self.learner.logger
        writer = getattr(logger, "experiment", None)
        if not isinstance(writer, SummaryWriter):  # the user chose another logger, or none
            return
        with SummaryWriter(self.out / "start") as start_writer:
            for target, counts in ((writer, validation), (start_writer, self.learner.record.start)):
                target.add_scalar("validation/score", score(counts), step)
                for label, errors, bits, *_ in counts:
                    if errors:
                        target.add_scalar(f"validation/ber_{label}", errors / bits, step)
        measured = {"start": self.start_convergence, "learned": self._measure()}
        figures = layer_figures.convergence_figures(measured, self.snr_db)
        figures |= layer_figures.activation_figures(self.detector)
        for name, values in learned_values(self.detector).items():
            figures[name] = layer_figures.scalar_figure(name, values, self.start_values[name])
            for layer, value in values.items():
                writer.add_scalar(f"{name}/layer_{layer:02}", value, step)
        for name, figure in figures.items():
            writer.add_figure(f"by_layer/{name}", figure, step)
        writer.flush()

    def _measure(self) -> Convergence:
        scenario, seed, device = (
            self.learner.scenarios[0],
            self.learner.seed,
            self.learner.working_device,
        )
        batches = scenario.validation_batches(self.snr_db, _TRACED_VECTORS, seed, device)
        contender = contender_on(scenario.link, self.detector.name, self.detector)
        return measure_convergence(contender, batches)


def _log_by_layer(writer: SummaryWriter, convergence: Convergence, snr_db: float) -> None:
    for name, means in convergence.means.items():
        for layer, mean in enumerate(means, start=1):
            if mean or name != "ber":  # a rate of 0 only says that the sample was small
                writer.add_scalar(f"by_layer/{name}_at_{snr_db:g}_dB", mean, layer)
