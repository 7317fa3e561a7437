"""From a name, a folder, a YAML file or a mapping to a detector."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import yaml

from unfolded_bp.detectors import weights
from unfolded_bp.detectors.detector import Detector
from unfolded_bp.errors import UsageError, one_of
from unfolded_bp.files import CONF, PRESETS, merged
from unfolded_bp.modulation import NAMES, Constellation

Source = str | Path | Mapping[str, Any]


def load_detector(
    source: Source, bits_per_symbol: int | None = None, *, backend: str = "auto"
) -> Detector:
    """Build a detector.

    Args:
        source: a preset's name, a training run's folder, a YAML file, or a description as a
            mapping. A description with the key `preset` lists changes to that preset.
        bits_per_symbol: 2, 4 or 6. Default: what a run was trained for, otherwise 2.
        backend: `auto`, `torch` or `fused`.
    """
    if stored := weights_file(source):
        return weights.load(stored, bits_per_symbol, backend)
    description = describe(source)
    if description.get("genie"):
        raise UsageError("bound needs the symbols that were sent, so it exists in simulation only")
    pretrained = description.pop("pretrained", False)
    detector = Detector(description, 2 if bits_per_symbol is None else bits_per_symbol, backend)
    return _with_shipped_weights(detector, str(pretrained)) if pretrained else detector


def preset_names() -> list[str]:
    return sorted(path.stem for path in (CONF / "detector").glob("*.yaml"))


def weights_file(source: Source) -> Path | None:
    """The weights that `source` points at, or None if it is a description or names one."""
    if isinstance(source, Mapping) or (isinstance(source, str) and source in preset_names()):
        return None
    path = Path(str(source)).expanduser()
    if path.is_dir():
        return path / weights.FILE_NAME
    return path if path.suffix == ".json" else None


def describe(source: Source) -> dict[str, Any]:
    """The description that a preset's name, a YAML file or a mapping stands for."""
    if isinstance(source, Mapping):
        changes = dict(source)
        if "preset" not in changes:
            return changes
        return merged(describe(one_of("preset", changes.pop("preset"), preset_names())), changes)
    if source in preset_names():
        return _read_yaml(CONF / "detector" / f"{source}.yaml")
    path = Path(str(source)).expanduser()
    if path.suffix.lower() not in (".yaml", ".yml"):
        raise UsageError(
            f"unknown detector {str(source)!r}: it is no folder, and the presets are "
            f"{', '.join(preset_names())}"
        )
    return describe({"name": path.stem, **_read_yaml(path)})


class _Loader(yaml.SafeLoader):
    """Reads 1e-3 as a number, as Hydra does. YAML 1.1 would make it a string."""


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?\d+\.?\d*[eE][-+]?\d+$"), list("-+0123456789")
)


def _read_yaml(path: Path) -> dict[str, Any]:
    try:
        content = yaml.load(path.read_bytes(), _Loader)
    except FileNotFoundError:
        raise UsageError(f"{path} does not exist") from None
    except yaml.reader.ReaderError:
        raise UsageError(f"{path} is not text in UTF-8: save it in that encoding") from None
    except yaml.YAMLError as error:
        raise UsageError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(content, dict):
        raise UsageError(f"{path} is empty or is not a mapping of keys to values")
    return content


def _with_shipped_weights(wanted: Detector, preset: str) -> Detector:
    """The shipped weights for the nearest modulation."""
    bits = wanted.constellation.bits_per_symbol
    files = {each: PRESETS / f"{preset}.{Constellation(each).name}.json" for each in NAMES}
    shipped = [each for each, path in files.items() if path.exists()]
    if not shipped:
        raise UsageError(f"no weights are shipped under the name {preset!r}")
    nearest = min(shipped, key=lambda each: abs(each - bits))
    detector = weights.load(files[nearest], bits, wanted.backend)
    if {**detector.description, "name": wanted.name} != wanted.description:
        raise UsageError(
            f"the shipped weights fit {preset} only as it is: set pretrained=false to change it"
        )
    detector.name = wanted.name
    return detector
