"""TensorBoard events of an evaluation and of a training."""

import re
from collections.abc import Callable, Mapping
from pathlib import Path

from torch.utils.tensorboard import SummaryWriter

from unfolded_bp.detectors.description import learnable
from unfolded_bp.detectors.detector import Detector
from unfolded_bp.report import layer_figures
from unfolded_bp.simulation.convergence import Convergence
from unfolded_bp.training.validation import Validation, score


def log_convergence(out: Path, measured: Mapping[str, Convergence], snr_db: float) -> None:
    """A figure, and one TensorBoard run for each detector, whose steps are the layers."""
    with SummaryWriter(out) as writer:
        writer.add_figure(
            "by_layer/convergence", layer_figures.convergence_figure(measured, snr_db)
        )
    for name, convergence in measured.items():
        with SummaryWriter(out / re.sub(r"[^\w@=.+-]", "_", name), purge_step=0) as writer:
            _log_by_layer(writer, convergence, snr_db)


class TrainingBoard:
    """Logs each validation. The run `start` holds the starting values, to compare with.

    Args:
        measure: the detector's present convergence, at `snr_db`.
    """

    def __init__(
        self, out: Path, detector: Detector, measure: Callable[[], Convergence], snr_db: float
    ) -> None:
        self.out, self.detector, self.measure, self.snr_db = out, detector, measure, snr_db
        self.start_values, self.start_convergence = detector.layer_values(), measure()
        scalars = learnable(detector.stack)
        self.learned = [
            name
            for name in self.start_values
            if any(scalar.learned for scalar in scalars[name.split(".")[0]])
        ]

    def log(
        self, writer: SummaryWriter, step: int, validation: Validation, start: Validation
    ) -> None:
        with SummaryWriter(self.out / "start") as start_writer:
            for target, counts in ((writer, validation), (start_writer, start)):
                target.add_scalar("validation/score", score(counts), step)
                for label, errors, bits, _ in counts:
                    if errors:
                        target.add_scalar(f"validation/ber_{label}", errors / bits, step)
        values = self.detector.layer_values()
        measured = {"start": self.start_convergence, "learned": self.measure()}
        figures = {
            "convergence": layer_figures.convergence_figure(measured, self.snr_db),
            **layer_figures.activation_figures(self.detector),
        }
        for name in self.learned:
            figures[name] = layer_figures.scalar_figure(name, values[name], self.start_values[name])
        for name, figure in figures.items():
            writer.add_figure(f"by_layer/{name}", figure, step)
        writer.flush()


def _log_by_layer(writer: SummaryWriter, convergence: Convergence, snr_db: float) -> None:
    bits, errors, squared = convergence
    for layer, (count, mse) in enumerate(zip(errors, squared, strict=True), start=1):
        writer.add_scalar(f"by_layer/replica_mse_at_{snr_db:g}_dB", mse, layer)
        if count:
            writer.add_scalar(f"by_layer/ber_at_{snr_db:g}_dB", count / bits, layer)
