"""Running a training to its end with Lightning, from its start or from its last checkpoint."""

import io
import logging
import pickle
import tempfile
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import lightning
import torch
from lightning.pytorch.callbacks import Callback, ModelCheckpoint
from lightning.pytorch.loggers import TensorBoardLogger
from lightning.pytorch.plugins.io import TorchCheckpointIO
from lightning.pytorch.utilities.exceptions import MisconfigurationException

from unfolded_bp.detectors import weights
from unfolded_bp.errors import UsageError, warn
from unfolded_bp.tools import formats
from unfolded_bp.tools.files import write_atomically
from unfolded_bp.tools.progress import progress_bar
from unfolded_bp.tools.tensors import full_precision
from unfolded_bp.training.calibrate import calibrate
from unfolded_bp.training.module import Learner
from unfolded_bp.training.signals import SignalsBetweenSteps, honest_signals

CHECKPOINT = "checkpoint.ckpt"
_EXPECTED_WARNINGS = (
    "Checkpoint directory .* is not empty",
    ".*LeafSpec.*",
    "GPU available but",
    "You.re resuming from a checkpoint that ended before",
)


class _AtomicCheckpoints(TorchCheckpointIO):
    """Lightning's own writer goes through the temporary folder, which may be on another disk."""

    def save_checkpoint(self, checkpoint: Any, path: Any, storage_options: Any = None) -> None:
        # Under Slurm, Lightning also saves in mid-step, and any later run might load that file.
        if not Path(path).name.startswith("hpc_ckpt"):
            content = io.BytesIO()
            torch.save(checkpoint, content)
            write_atomically(Path(path), content.getvalue())


class _Progress(Callback):
    """Lightning's bars read tensors, and so wait for the GPU."""

    def on_train_start(self, trainer: lightning.Trainer, _: Any) -> None:
        self.bar = progress_bar(trainer.max_steps, shown=trainer.is_global_zero)

    def on_train_batch_end(self, trainer: lightning.Trainer, *_: Any) -> None:
        self.bar.update(trainer.global_step - self.bar.n)

    def on_train_epoch_end(self, *_: Any) -> None:
        self.bar.clear()

    def on_train_end(self, *_: Any) -> None:
        self.bar.close()


def check_devices(device: torch.device, options: Mapping[str, Any]) -> None:
    if device.index is not None and options.get("devices", 1) not in (1, [device.index]):
        raise UsageError(
            f"device={device} names one device, and trainer.devices={options['devices']} others: "
            f"give device={device.type}, and choose them as in trainer.devices=[2,3]"
        )


def make_trainer(learner: Learner, device: torch.device, options: Mapping[str, Any]) -> Any:
    """A trainer for `learner`. `options` are further arguments of Lightning's `Trainer`."""
    out = learner.out
    callbacks = [_Progress(), SignalsBetweenSteps(), *options.get("callbacks", [])]
    if out is not None:
        name = Path(CHECKPOINT).stem
        callbacks.append(
            ModelCheckpoint(out, name, enable_version_counter=False, save_on_train_epoch_end=True)
        )
    settings: dict[str, Any] = {
        "accelerator": device.type,
        "devices": 1,
        "max_steps": learner.recipe.steps,
        # Lightning looks here for a Slurm checkpoint to load, so it must never be a shared folder.
        "default_root_dir": out or Path(tempfile.gettempdir(), "unfolded-bp-without-a-folder"),
        "logger": out is not None
        and TensorBoardLogger(out, name="", version="", default_hp_metric=False),
        "enable_checkpointing": out is not None,
        "enable_progress_bar": False,
        "plugins": [_AtomicCheckpoints()],
        "enable_model_summary": False,
        "use_distributed_sampler": False,
        "log_every_n_steps": 1,
        **options,
        "callbacks": callbacks,
    }
    if "16" in str(settings.get("precision")):
        warn(f"trainer.precision={settings.pop('precision')}: detectors need 32 bits, and use them")
    if device.type != "cpu" and device.index is not None:
        settings["devices"] = [device.index]
    try:
        with _quiet():
            learner.trainer = trainer = lightning.Trainer(**settings)
        if (cluster := getattr(trainer.strategy, "cluster_environment", None)) is not None:
            cluster.validate_settings(trainer.num_devices, trainer.num_nodes)
    except (MisconfigurationException, RuntimeError, TypeError, ValueError) as error:
        raise UsageError(f"trainer: {error}") from None
    if "MultiProcessing" in type(trainer.strategy.launcher).__name__:
        raise UsageError(
            "trainer: this strategy trains copies of the detector in processes that it forks or "
            "spawns, and their results would be lost. Run a script with strategy=ddp"
        )
    return trainer


def train(trainer: lightning.Trainer, learner: Learner) -> None:
    """Train, then leave the best validated weights in the detector and in the run's folder."""
    detector, dtype = learner.detector, next(learner.parameters()).dtype
    checkpoint = None if learner.out is None else learner.out / CHECKPOINT
    resumed = _checked(checkpoint) if checkpoint is not None and checkpoint.exists() else None
    try:
        with _quiet(), honest_signals(), full_precision(learner.working_device):
            trainer.fit(learner.train(), ckpt_path=resumed, weights_only=True)
    finally:
        detector.to(learner.working_device).eval()  # Lightning ends by moving it to the CPU
        if next(learner.parameters()).dtype != dtype:
            detector.float()
    weights.assign(detector, learner.record.best_values)
    is_finished = trainer.global_step >= learner.recipe.steps
    detector.training_summary = {**learner.record.summary(), "finished": is_finished}
    if trainer.is_global_zero:
        if (calibration := detector.calibration) is not None:
            detector.calibration = None
            learner.forget_copies()
            samples = list(learner.validation_llrs())
            detector.calibration = calibration
            calibrate(calibration, samples)
        if learner.out is not None:
            detector.save(learner.out / weights.FILE_NAME)


@contextmanager
def keeping_switches() -> Iterator[None]:
    """Lightning's `deterministic` and `benchmark` change the whole process, and for good."""
    mode, benchmark = torch.get_deterministic_debug_mode(), torch.backends.cudnn.benchmark
    try:
        yield
    finally:
        torch.set_deterministic_debug_mode(mode)
        torch.backends.cudnn.benchmark = benchmark


@contextmanager
def _quiet() -> Iterator[None]:
    logger = logging.getLogger("lightning.pytorch")
    level = logger.level
    logger.setLevel(logging.WARNING)
    try:
        with warnings.catch_warnings():
            for expected in _EXPECTED_WARNINGS:
                warnings.filterwarnings("ignore", expected)
            yield
    finally:
        logger.setLevel(level)


def _checked(checkpoint: Path) -> Path:
    try:
        version = torch.load(checkpoint, "cpu", weights_only=True)["unfolded_bp"]["format_version"]
    except (RuntimeError, EOFError, OSError, KeyError, pickle.UnpicklingError):
        raise UsageError(f"{checkpoint} is damaged: delete it to train from the start") from None
    formats.check_version(checkpoint, version, formats.CHECKPOINT)
    return checkpoint
