"""From the configuration's sections to objects, for both commands."""

import importlib.util
import os
import sys
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from unfolded_bp.beams import BeamRule
from unfolded_bp.channels.estimation import Estimator
from unfolded_bp.channels.one_ring import OneRing
from unfolded_bp.channels.rayleigh import Rayleigh
from unfolded_bp.channels.source import ChannelSource
from unfolded_bp.detectors.description import construct
from unfolded_bp.detectors.loading import weights_file
from unfolded_bp.errors import UsageError, one_of
from unfolded_bp.modulation import Constellation
from unfolded_bp.simulation.coding import Ldpc
from unfolded_bp.simulation.link import Link

Settings = Mapping[str, Any]
LINK_SECTIONS = ("system", "channel", "beams", "estimation")
_DEFAULT_SIZE = {"antennas": 64, "users": 48}


def as_list(value: Any) -> list[Any]:
    """Users leave the brackets off a list of one."""
    return [] if value is None else value if isinstance(value, list) else [value]


def check_sections(settings: Settings, *more: str) -> None:
    for name in (*LINK_SECTIONS, "detector", *more):
        if not isinstance(settings[name], Mapping):
            raise UsageError(f"{name} is a section: set its keys, as in {name}.KEY=VALUE")


def device(name: str) -> str:
    """The device, once it is known to exist. Under `torchrun`, `cuda` is the rank's own GPU."""
    try:
        chosen = torch.device(str(name))
    except RuntimeError:
        raise UsageError(f"unknown device {name!r}; valid: cpu, cuda, cuda:INDEX") from None
    if one_of("device", chosen.type, ("cpu", "cuda")) == "cpu":
        return "cpu"
    if not torch.cuda.is_available():
        raise UsageError(f"device={name} needs a GPU, and this PyTorch finds none: use device=cpu")
    index = int(os.environ.get("LOCAL_RANK", "0")) if chosen.index is None else chosen.index
    if index >= torch.cuda.device_count():
        raise UsageError(f"there is no GPU {index}: PyTorch finds {torch.cuda.device_count()}")
    return f"cuda:{index}"


def announce_compilation(on_device: str) -> None:
    """Explain the silence of a first run."""
    if on_device == "cpu":
        from unfolded_bp.kernels.runtime import cache_folder

        folder = cache_folder()
        if folder is None or not any(folder.iterdir()):
            print("Compiling the CPU kernels, which takes about half a minute.", file=sys.stderr)


def import_files(files: Any) -> None:
    """Run the user's own Python files, which define layer families."""
    for file in as_list(files):
        path = Path(str(file)).expanduser()
        spec = importlib.util.spec_from_file_location(f"unfolded_bp_user_{path.stem}", path)
        if spec is None or spec.loader is None or not path.is_file():
            raise UsageError(f"imports: {path} is not a Python file")
        sys.modules[spec.name] = module = importlib.util.module_from_spec(spec)
        spec.loader.exec_module(module)


def stored_weights(source: Any) -> Path:
    """The weights file of a run's folder."""
    path = weights_file(Path(str(source)))
    if path is None:
        raise UsageError(f"weights={source} is not a training run's folder")
    return path


def source(settings: Settings, part: str) -> ChannelSource:
    """The channel source. `part` is the part of a file to use unless the user names one."""
    system, options = settings["system"], dict(settings["channel"])
    size = system["antennas"], system["users"]
    kind = one_of("channel", options.pop("kind"), ("one_ring", "rayleigh", "file", "3gpp"))
    if kind == "one_ring":
        if options.get("segments") is None:
            options["segments"] = settings["beams"]["groups"]
        return construct(OneRing, options, *size)
    if kind == "rayleigh":
        return construct(Rayleigh, options, *size)
    if kind == "3gpp":
        from unfolded_bp.channels.tr38901 import Tr38901

        return construct(Tr38901, options, *size)
    from unfolded_bp.channels.file import ChannelFile

    file = construct(ChannelFile, {**options, "part": options.get("part") or part})
    for name, default in _DEFAULT_SIZE.items():
        if system[name] not in (default, getattr(file, name)):
            raise UsageError(
                f"system.{name}={system[name]}, but the file has {getattr(file, name)}"
            )
    return file


def link(settings: Settings, channels: ChannelSource, on_device: str) -> Link:
    system, code = settings["system"], settings.get("code")
    constellation = Constellation.named(system["modulation"])
    ldpc = None
    if code is not None and code["rate"] is not None:
        ldpc = construct(Ldpc, code, constellation.bits_per_symbol, on_device)
    rule = construct(BeamRule, settings["beams"])
    estimator = construct(Estimator, settings["estimation"])
    return Link(channels, constellation, system["vectors_per_channel"], rule, estimator, ldpc)
