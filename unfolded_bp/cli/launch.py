"""From a command line to a job, and from an error to one line. `--help` imports no PyTorch."""

import gc
import importlib
import os
import re
import signal
import sys
import tempfile
import warnings
from functools import partial
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unfolded_bp.cli.arguments import flags_first, for_hydra
from unfolded_bp.errors import Terminated, UsageError, plain_warning
from unfolded_bp.tools.files import CONF
from unfolded_bp.tools.presets import decimal_numbers

_TYPED: list[str] = []


def evaluate() -> None:
    """Measure error rates."""
    _launch("evaluate")


def train() -> None:
    """Learn a detector's parameters."""
    _launch("train")


def _job(config: DictConfig) -> None:
    sys.argv[1:] = _TYPED  # DDP starts its other ranks with these
    settings: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    job = HydraConfig.get()
    command, sweeping = str(job.job.config_name), job.mode == RunMode.MULTIRUN
    out = Path(str(job.runtime.output_dir if sweeping else settings["out"])).expanduser()
    typed = [each for each in job.overrides.task if re.match(r"[+~]*(detector|receiver)[.=]", each)]
    warnings.formatwarning = partial(plain_warning, warnings.formatwarning)
    if "unfolded_bp.cli.commands" not in sys.modules:
        gc.disable()  # the collector would keep searching PyTorch's objects
        importlib.import_module("unfolded_bp.cli.commands")
        gc.freeze()
        gc.enable()
    try:
        getattr(sys.modules["unfolded_bp.cli.commands"], command)(settings, out, typed)
    except (UsageError, OSError) as error:
        if sweeping:
            raise  # Hydra adds which of the jobs it was
        sys.exit(f"error: {_explain(error, command)}")


def _launch(command: str) -> None:
    os.environ["HYDRA_FULL_ERROR"] = "1"  # Hydra then raises where it would print
    before = signal.signal(signal.SIGTERM, Terminated.raise_it)
    try:
        with tempfile.TemporaryDirectory() as scratch, decimal_numbers():
            _TYPED[:] = flags_first(sys.argv[1:])
            sys.argv[1:] = for_hydra(_TYPED, Path(scratch))
            hydra.main(str(CONF), command, version_base="1.3")(_job)()
    except (KeyboardInterrupt, Terminated) as stop:
        print(
            "\nstopped before the end: the same command with the same out continues",
            file=sys.stderr,
        )
        sys.exit(getattr(stop, "code", 130))
    except (UsageError, OSError, HydraException, OmegaConfBaseException) as error:
        sys.exit(f"error: {_explain(error, command)}")
    finally:
        signal.signal(signal.SIGTERM, before)


def _explain(error: Exception, command: str) -> str:
    message = str(error).strip()
    if isinstance(error, OSError) and error.filename:
        return f"{error.filename}: {error.strerror}"
    if isinstance(error, MissingConfigException) and error.options:
        group, _, name = str(error.missing_cfg_file).rpartition("/")
        return f"unknown {group} {name!r}; valid: {', '.join(error.options)}"
    if unknown := re.match(r"Could not override '([^']+)'", message):
        return f"unknown key {unknown[1]!r}; valid: {', '.join(_keys_beside(unknown[1], command))}"
    if isinstance(error, OmegaConfBaseException) and "Missing mandatory value" in message:
        return f"{error.full_key} is needed: give {error.full_key}=..."
    lines = [line for line in message.splitlines() if not line.startswith("See https")]
    if isinstance(error, HydraException):
        return f"cannot read the command line or configuration: {' '.join(lines[:4])}"
    return " ".join(lines)


def _keys_beside(key: str, command: str) -> list[str]:
    """The keys at the deepest level of `key` that exists, given the groups that were chosen."""
    groups = [
        each for each in sys.argv if re.match(r"(detector|receiver|link|channel|experiment)=", each)
    ]
    with hydra.initialize_config_dir(str(CONF), version_base="1.3"):
        try:
            node = hydra.compose(command, groups)
        except HydraException:  # a group from the user's own --config-dir
            node = hydra.compose(command)
    prefix = ""
    for part in key.split(".")[:-1]:
        if not isinstance(node.get(part), DictConfig):
            break
        node, prefix = node[part], f"{prefix}{part}."
    return [f"{prefix}{name!s}" for name in node] + ([] if prefix else ["experiment"])
