"""A command's settings, as one call of `evaluate` or `fit`."""

from collections.abc import Mapping
from pathlib import Path

from unfolded_bp.errors import UsageError
from unfolded_bp.experiments.imports import import_file
from unfolded_bp.experiments.settings import (
    LINK_SECTIONS,
    Settings,
    is_recorded,
    kind_for,
    link_from,
    mix_from,
    subjects_from,
    untrained_from,
)
from unfolded_bp.tools.files import as_list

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


def evaluate(settings: Settings, out: Path, typed: list[str]) -> None:
    """`typed` are the user's own overrides of `detector` and `receiver`."""
    from unfolded_bp.experiments.evaluation import evaluate

    if not _prepare(settings, out, "stop", "sweep", "code", "convergence"):
        return None
    if settings["plot"] or settings.get("complexity"):
        from unfolded_bp.experiments import figures

        return (figures.replot if settings["plot"] else figures.complexity)(settings, out)
    if is_recorded(settings):
        from unfolded_bp.experiments.decoding import decode_recording

        return decode_recording(settings, subjects_from(settings, "receiver", typed), out)
    link = link_from(settings, "test")
    detectors = subjects_from(settings, link.given, typed)
    keys = {key: settings[key] for key in (*_EVALUATE_KEYS, "snr_db", "seed", "device")}
    evaluate(link, detectors, **settings["stop"], **keys, out=out, verbose=True, config=settings)
    return None


def train(settings: Settings, out: Path, typed: list[str]) -> None:
    from unfolded_bp.experiments.fitting import fit

    if not _prepare(settings, out, "training", "trainer"):
        return
    mix = mix_from(settings)
    kind = kind_for((link := mix[0][0]).given, settings, typed)
    detector = untrained_from(settings, link)
    if settings["weights"] is not None and typed:
        named = untrained_from({**settings, "weights": None, "learn": None}, link)
        if named.description["stages"] != detector.description["stages"]:
            raise UsageError(f"weights= brings its own {kind}, unlike {typed[0]}: give one")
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
