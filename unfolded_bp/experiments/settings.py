"""Links and detectors from the sections of a configuration, given as plain mappings."""

from collections.abc import Mapping
from typing import Any

from unfolded_bp.channels.source import all_kinds
from unfolded_bp.detectors import weights
from unfolded_bp.detectors.detector import Detector
from unfolded_bp.detectors.loading import describe, load_detector
from unfolded_bp.errors import UsageError, check_choice
from unfolded_bp.files import merged
from unfolded_bp.modulation import Constellation
from unfolded_bp.simulation.link import Link

Settings = Mapping[str, Any]
LINK_SECTIONS = ("system", "channel", "beams", "estimation")


def link_from(settings: Settings, part: str) -> Link:
    """`part` is the part of a channel file to use unless the settings name one."""
    system, options, code = settings["system"], dict(settings["channel"]), settings.get("code")
    kinds = all_kinds()
    source = kinds[check_choice("channel", options.pop("kind"), kinds)].configured(
        options, settings, part
    )
    if code is not None and code["rate"] is None and code["outer_iterations"] != 1:
        raise UsageError("code.outer_iterations needs a code: give code.rate")
    return Link(
        source,
        Constellation.named(system["modulation"]),
        system["vectors_per_channel"],
        settings["beams"],
        settings["estimation"],
        None if code is None or code["rate"] is None else code,
    )


def mix_from(settings: Settings) -> list[tuple[Link, Any, int]]:
    """Each entry of `mix`, laid over the settings: its link, SNR range and weight."""
    scenarios = []
    for changes in settings["mix"] or [{}]:
        if not isinstance(changes, dict):
            raise UsageError(f"an entry of mix must be a mapping, not {changes!r}")
        for key in changes:
            check_choice("key in mix", key, (*LINK_SECTIONS, "snr_db", "weight"))
        for key in changes.get("system", {}):
            check_choice("key in mix.system", key, settings["system"])
        own = merged(settings, changes)
        if "kind" in changes.get("channel", {}):
            own["channel"] = changes["channel"]
        if own["channel"].get("part") is not None:
            raise UsageError(
                "channel.part is for evaluation: training never sees a file's test part"
            )
        scenarios.append((link_from(own, "train"), own["snr_db"], changes.get("weight", 1)))
    return scenarios


def untrained_from(settings: Settings, bits_per_symbol: int) -> Detector:
    """The detector at its starting values: its description's, or those of `weights`."""
    start = None
    if settings["weights"] is None:
        description = describe(settings["detector"])
        if description.get("genie"):
            raise UsageError("bound has nothing to learn")
    else:
        start = load_detector(str(settings["weights"]), bits_per_symbol)
        description = start.description
    changes = {"pretrained": False} | (
        {} if settings["learn"] is None else {"learn": settings["learn"]}
    )
    detector = load_detector(description | changes, bits_per_symbol, seed=settings["seed"])
    if start is not None:
        weights.assign(detector, weights.values_of(start))
        detector.trained_for = start.trained_for
    return detector
