"""The detectors that an evaluation compares."""

from collections.abc import Mapping
from typing import Any

from unfolded_bp.cli import build
from unfolded_bp.detectors import advice, weights
from unfolded_bp.detectors.loading import describe, load_detector, weights_file
from unfolded_bp.errors import UsageError
from unfolded_bp.simulation.bound import Bound
from unfolded_bp.simulation.link import Link
from unfolded_bp.simulation.monte_carlo import Contender


def chosen(settings: build.Settings, link: Link, device: str) -> list[Contender]:
    """`weights`, or else `detector`, and then those of `compare`. A repeat counts once."""
    stored = settings["weights"]
    first = settings["detector"] if stored is None else build.stored_weights(stored)
    found: dict[str, Contender] = {}
    for source in [first, *build.as_list(settings["compare"])]:
        contender = _load(source, link, settings["backend"], device)
        if contender.name in found and identity(found[contender.name]) != identity(contender):
            if stored := weights_file(source):
                contender.name = f"{contender.name.partition('@')[0]}@{stored.parent}"
            elif isinstance(source, str) and len(found) == 1:  # the preset beside its variation
                changed = found.pop(source)
                changed.name = f"{source}_changed"
                found[changed.name] = changed
            else:
                raise UsageError(f"two detectors are named {contender.name}: give one another name")
        found[contender.name] = contender
    return list(found.values())


def identity(contender: Contender) -> dict[str, Any]:
    """What decides a contender's counts."""
    if isinstance(contender, Bound):
        return {"name": contender.name}
    stages = contender.description["stages"]
    return {"name": contender.name, "stages": stages, "values": weights.values_of(contender)}


def _load(source: Any, link: Link, backend: str, device: str) -> Contender:
    stored = weights_file(source)
    if stored is None and (description := describe(source)).get("genie"):
        return Bound(link.constellation, description["name"])
    detector = load_detector(source, link.constellation.bits_per_symbol, backend=backend)
    if stored is not None:
        detector.name = f"{detector.name}@{stored.resolve().parent.name}"
    if any(_overlap(link.source.summary(), trained) for trained in detector.trained_for):
        advice.warn(
            f"{detector.name} was trained on some of these channels: its errors are too few"
        )
    return detector.to(device).eval()


def _overlap(evaluated: Mapping[str, Any], trained: Mapping[str, Any]) -> bool:
    same_file = "fingerprint" in trained and trained["fingerprint"] == evaluated.get("fingerprint")
    return same_file and evaluated["samples"][0] < trained["first_test_sample"]
