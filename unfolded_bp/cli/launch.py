"""From a command line to a job. PyTorch is imported inside the job, so `--help` is quick."""

import gc
import importlib
import os
import re
import sys
import warnings
from pathlib import Path
from typing import Any

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException, MissingConfigException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from unfolded_bp.errors import DetectorWarning, UsageError
from unfolded_bp.files import CONF

_PATH_KEYS = ("out", "weights", "channel.path")
_PATH_LIST_KEYS = ("compare", "plot", "imports")


def evaluate() -> None:
    """Measure error rates."""
    _launch("evaluate", _evaluate)


def train() -> None:
    """Learn a detector's parameters."""
    _launch("train", _train)


def _evaluate(config: DictConfig) -> None:
    _run("evaluate", config)


def _train(config: DictConfig) -> None:
    _run("train", config)


def _run(command: str, config: DictConfig) -> None:
    settings: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
    job = HydraConfig.get()
    out = job.runtime.output_dir if job.mode == RunMode.MULTIRUN else settings["out"]
    warnings.formatwarning = _format_warning
    module = _import(f"unfolded_bp.cli.{command}")
    try:
        module.run(settings, Path(str(out)).expanduser())
    except (UsageError, OSError) as error:
        if job.mode == RunMode.MULTIRUN:
            raise  # Hydra adds which of the jobs it was
        sys.exit(f"error: {_explain(error, command)}")


def _import(name: str) -> Any:
    """Import without the garbage collector, which would keep searching PyTorch's objects."""
    if name not in sys.modules:
        gc.disable()
        try:
            importlib.import_module(name)
        finally:
            gc.freeze()
            gc.enable()
    return sys.modules[name]


def _launch(command: str, job: Any) -> None:
    # Hydra then raises where it would print, and the messages below can take over.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    sweeping = bool({"-m", "--multirun"} & set(sys.argv))
    sys.argv[1:] = [_quote_paths(argument, sweeping) for argument in sys.argv[1:]]
    try:
        hydra.main(str(CONF), command, version_base="1.3")(job)()
    except KeyboardInterrupt:
        print("\ninterrupted: the same command with the same out continues", file=sys.stderr)
        sys.exit(130)
    except (UsageError, OSError, HydraException, OmegaConfBaseException) as error:
        sys.exit(f"error: {_explain(error, command)}")


def _quote_paths(argument: str, sweeping: bool) -> str:
    """Hydra's grammar rejects accents and brackets in a bare value; paths may have them."""
    key, _, value = argument.partition("=")
    if not value or value == "null" or re.search(r"^['\"]|[{}]|[\[,]\s*['\"]", value):
        return argument
    if key in _PATH_LIST_KEYS and value.startswith("[") and not sweeping:
        items = [item.strip() for item in value[1:].removesuffix("]").split(",")]
        return f"{key}=[{','.join(_quote(item) for item in items if item)}]"
    if key in _PATH_KEYS:
        return f"{key}={','.join(map(_quote, value.split(',') if sweeping else [value]))}"
    return argument


def _quote(text: str) -> str:
    escaped = re.sub(r"(\\*)('|$)", lambda found: found[1] * 2 + "\\'" * len(found[2]), text)
    return f"'{escaped}'"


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
    groups = [each for each in sys.argv if re.match(r"(detector|channel|experiment)=", each)]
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


_default_format = warnings.formatwarning


def _format_warning(message: Any, category: type[Warning], *place: Any, **more: Any) -> str:
    if issubclass(category, DetectorWarning):
        return f"warning: {message}\n"
    return _default_format(message, category, *place, **more)
