"""A command's settings, as one call of `evaluate` or `fit`."""

from collections.abc import Mapping
from pathlib import Path

from unfolded_bp.detectors.loading import describe, load_detector, weights_file
from unfolded_bp.errors import UsageError
from unfolded_bp.experiments.imports import import_file
from unfolded_bp.experiments.settings import (
    LINK_SECTIONS,
    Settings,
    link_from,
    mix_from,
    untrained_from,
)
from unfolded_bp.files import as_list
from unfolded_bp.presets import preset_file

_EVALUATE_KEYS = (
    "sweep",
    "metric",
    "snr_axis",
    "batch",
    "backend",
    "title",
    "reference",
    "convergence",
)


def evaluate(settings: Settings, out: Path, detector_keys: list[str]) -> None:
    """`detector_keys` are the user's own overrides of `detector`."""
    from unfolded_bp.experiments.evaluation import evaluate

    if not _prepare(settings, out, "stop", "sweep", "code", "convergence"):
        return None
    if settings["plot"] or settings.get("complexity"):
        from unfolded_bp.experiments import figures

        return (figures.replot if settings["plot"] else figures.complexity)(settings, out)
    detectors = [settings["detector"]] if settings["weights"] is None or detector_keys else []
    if (stored := settings["weights"]) is not None:
        if not (weights_file(str(stored)) or preset_file(stored)):
            raise UsageError(f"weights={stored} is not a training run's folder, nor a preset")
        detectors.insert(0, weights_file(Path(str(stored))) or str(stored))
    keys = {key: settings[key] for key in (*_EVALUATE_KEYS, "snr_db", "seed", "device")}
    link, detectors = link_from(settings, "test"), detectors + as_list(settings["compare"])
    evaluate(link, detectors, **settings["stop"], **keys, out=out, verbose=True, config=settings)
    return None


def train(settings: Settings, out: Path, detector_keys: list[str]) -> None:
    from unfolded_bp.experiments.fitting import fit

    if not _prepare(settings, out, "training", "trainer"):
        return
    if settings["weights"] is not None and detector_keys:
        stored = load_detector(str(settings["weights"])).description
        if stored["stages"] != describe(settings["detector"]).get("stages"):
            raise UsageError(
                f"weights= brings its own detector, unlike {detector_keys[0]}: give one"
            )
    mix = mix_from(settings)
    detector = untrained_from(settings, mix[0][0].constellation.bits_per_symbol)
    keys = {key: settings[key] for key in ("learn", "tie", "seed", "device", "trainer")}
    fit(detector, mix, **settings["training"], **keys, out=out, verbose=True, config=settings)


def _prepare(settings: Settings, out: Path, *sections: str) -> bool:
    """Whether there is more to do."""
    for name in (*LINK_SECTIONS, "detector", *sections):
        if not isinstance(settings[name], Mapping):
            raise UsageError(f"{name} is a section: set its keys, as in {name}.KEY=VALUE")
    for file in as_list(settings["imports"]):
        import_file(file)
    if inspects := settings["channel"]["kind"] == "file" and settings["channel"].get("inspect"):
        from unfolded_bp.experiments.inspection import inspect_file

        inspect_file(settings, out)
    return not inspects
