"""Running a training to its end, from its start or from its last checkpoint."""

import io
import logging
import pickle
import sys
import warnings
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from unfolded_bp.detectors import weights
from unfolded_bp.errors import UsageError
from unfolded_bp.files import check_version, write_atomically
from unfolded_bp.training.calibrate import calibrate
from unfolded_bp.training.module import CHECKPOINT_VERSION, Learner

CHECKPOINT = "checkpoint.ckpt"


class _AtomicCheckpoints(TorchCheckpointIO):
    """Lightning's own writer goes through the temporary folder, which may be on another disk."""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        content = io.BytesIO()
        torch.save(checkpoint, content)
        write_atomically(Path(path), content.getvalue())


def make_trainer(learner: Learner, device: str, options: Mapping[str, Any]) -> lightning.Trainer:
    """A trainer for `learner`. `options` are further arguments of Lightning's `Trainer`."""
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    for expected in ("Checkpoint directory .* is not empty", ".*LeafSpec.*", "GPU available but"):
        warnings.filterwarnings("ignore", expected)
    target = torch.device(device)
    checkpoints = ModelCheckpoint(
        learner.out,
        Path(CHECKPOINT).stem,
        enable_version_counter=False,
        save_on_train_epoch_end=True,
    )
    settings: dict[str, Any] = {
        "accelerator": target.type,
        "max_steps": learner.recipe.steps,
        "logger": TensorBoardLogger(learner.out, name="", version="", default_hp_metric=False),
        "callbacks": [checkpoints, *[TQDMProgressBar()] * sys.stdout.isatty()],
        "enable_progress_bar": sys.stdout.isatty(),
        "plugins": [_AtomicCheckpoints()],
        "enable_model_summary": False,
        "use_distributed_sampler": False,
        "log_every_n_steps": min(5, learner.recipe.steps_per_epoch),
        **options,
    }
    if target.type != "cpu" and target.index is not None:
        settings["devices"] = [target.index]
    try:
        return lightning.Trainer(**settings)
    except (MisconfigurationException, TypeError, ValueError) as error:
        raise UsageError(f"trainer: {error}") from None


def fit(trainer: lightning.Trainer, learner: Learner) -> None:
    """Train, then leave the best validated weights in the detector and in the run's folder."""
    checkpoint = learner.out / CHECKPOINT
    if checkpoint.exists():
        _check(checkpoint)
    trainer.fit(learner, ckpt_path=checkpoint if checkpoint.exists() else None, weights_only=True)
    detector, record = learner.detector, learner.record
    weights.assign(detector, record.best_values)
    if trainer.is_global_zero:
        if (calibration := detector.calibration) is not None:
            detector.calibration = None
            calibrate(calibration, learner.validation_llrs())
            detector.calibration = calibration
        weights.save(learner.out / weights.FILE_NAME, detector, record.summary())


def _check(checkpoint: Path) -> None:
    try:
        version = torch.load(checkpoint, "cpu", weights_only=True)["unfolded_bp"]["format_version"]
    except (RuntimeError, EOFError, OSError, KeyError, pickle.UnpicklingError):
        raise UsageError(f"{checkpoint} is damaged: delete it to train from the start") from None
    check_version(checkpoint, version, CHECKPOINT_VERSION)
