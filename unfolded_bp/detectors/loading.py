"""From a name, a folder, a YAML file or a mapping to a detector."""

import os
from collections.abc import Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from pathlib import Path
from typing import Any

from unfolded_bp.detectors import weights
from unfolded_bp.detectors.detector import Detector
from unfolded_bp.errors import UsageError, check_choice, check_integer, warn
from unfolded_bp.layers.mixture import Mixture
from unfolded_bp.modulation import NAMES, Constellation
from unfolded_bp.tools.files import SHIPPED, merged
from unfolded_bp.tools.presets import KINDS, preset_file, preset_names, read_yaml
from unfolded_bp.tools.tensors import seeded

Source = str | os.PathLike[str] | Mapping[str, Any]


def load_detector(
    source: Source,
    bits_per_symbol: int | Sequence[int] | None = None,
    *,
    backend: str = "auto",
    seed: int | None = None,
) -> Detector:
    """Build a detector, in evaluation mode.

    Args:
        source: a preset's name, a training run's folder, a YAML file, or a description as a
            mapping. A description with the key `preset` lists changes to that preset.
        bits_per_symbol: 2, 4, 6 or 8, or a list with one of them for each user. Default: what a
            run was trained for, otherwise 2.
        backend: `auto`, `torch` or `fused`.
        seed: for the starting weights of any networks in the layers. Left out, they come from
            PyTorch's global generator, like those of any module.

    >>> ubp.load_detector("layered_search", bits_per_symbol=4).name
    'layered_search'
    >>> len(ubp.load_detector({"preset": "ep", "stages": {"ep": {"layers": 4}}}).layers)
    4
    """
    if stored := weights_file(source):
        return _from_weights(stored, bits_per_symbol, backend)
    description = describe(source)
    if description.get("genie"):
        raise UsageError("bound needs the symbols that were sent, so it exists in simulation only")
    pretrained = description.pop("pretrained", False)
    with starting_from(0 if pretrained else seed):
        detector = Detector(description, 2 if bits_per_symbol is None else bits_per_symbol, backend)
    return _with_shipped_weights(detector, str(pretrained)) if pretrained else detector


def starting_from(seed: int | None) -> AbstractContextManager[Any]:
    """For building a model whose networks draw their starting weights."""
    return nullcontext() if seed is None else seeded(check_integer("seed", seed, 0))


def weights_file(source: Source, kind: str = "detector") -> Path | None:
    """The weights that `source` points at, or None if it is a description or names one."""
    if callable(source):
        raise UsageError(f"a {type(source).__name__} is built already, and needs no loading")
    if isinstance(source, Mapping) or (isinstance(source, str) and source in preset_names(kind)):
        return None
    path = Path(str(source)).expanduser()
    if path.is_dir():
        return path / weights.FILE_NAME
    return path if path.suffix == ".json" else None


def describe(source: Source, kind: str = "detector") -> dict[str, Any]:
    """The description that a preset's name, a YAML file or a mapping stands for."""
    if isinstance(source, Mapping):
        changes = dict(source)
        if "preset" not in changes:
            return changes
        name = changes.pop("preset")
        preset = preset_file(name, kind) or check_choice("preset", name, preset_names(kind))
        return merged(read_yaml(preset), changes)
    if isinstance(source, str) and (preset := preset_file(source, kind)):
        return read_yaml(preset)
    path = Path(str(source)).expanduser()
    if path.suffix.lower() not in (".yaml", ".yml"):
        if any(preset_file(source, other) for other in KINDS if other != kind):
            raise weights.other_kind(str(source), kind)
        raise UsageError(
            f"unknown {kind} {str(source)!r}: it is no folder, and the presets are "
            f"{', '.join(preset_names(kind))}"
        )
    return describe({"name": path.stem, **read_yaml(path)}, kind)


def _from_weights(path: Path, bits_per_symbol: Any, backend: str) -> Detector:
    record = weights.read(path, Detector)
    try:
        trained = Mixture.of(record["bits_per_symbol"]).largest
        bits = record["bits_per_symbol"] if bits_per_symbol is None else bits_per_symbol
        with seeded(0):  # these draws are overwritten, and must not move the caller's generator
            detector = Detector(record["detector"], bits, backend)
        try:
            weights.assign(detector, record["values"])
        except UsageError:
            if detector.constellation == trained:
                raise
            raise UsageError(f"the weights of {detector.name} fit {trained.name} only") from None
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from None
    if detector.constellation != trained and not detector.description.get("universal"):
        warn(f"{detector.name} was trained for {trained.name}, not {detector.constellation.name}")
    weights.restore_history(detector, record, path)
    return detector


def _with_shipped_weights(wanted: Detector, preset: str) -> Detector:
    """The shipped weights for the nearest modulation."""
    bits = wanted.constellation.bits_per_symbol
    files = {each: SHIPPED / f"{preset}.{Constellation(each).name}.json" for each in NAMES}
    shipped = [each for each, path in files.items() if path.exists()]
    if not shipped:
        raise UsageError(f"no weights are shipped under the name {preset!r}")
    nearest = min(shipped, key=lambda each: abs(each - bits))
    detector = _from_weights(files[nearest], wanted.bits_per_symbol, wanted.backend)
    # These keys do not touch the layers, so the weights fit whatever they are.
    free = {key: wanted.description.get(key) for key in ("name", "fallback")}
    if detector.description | free != wanted.description | free:
        raise UsageError(
            f"the shipped weights fit {preset} only as it is: set pretrained=false to change it"
        )
    detector.name, detector.description = wanted.name, wanted.description
    return detector
