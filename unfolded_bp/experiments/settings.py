"""Links and models from the sections of a configuration, given as plain mappings."""

import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from unfolded_bp.channels.file import ChannelFile, UsersIfPool
from unfolded_bp.channels.one_ring import OneRing
from unfolded_bp.channels.source import ChannelSource, all_kinds
from unfolded_bp.detectors import weights
from unfolded_bp.detectors.loading import describe, weights_file
from unfolded_bp.detectors.model import Model
from unfolded_bp.errors import UsageError, check_choice, construct
from unfolded_bp.experiments.line_up import load_model
from unfolded_bp.modulation import Constellation
from unfolded_bp.simulation.link import Link
from unfolded_bp.simulation.protocols import AnyLink, subclasses_of
from unfolded_bp.simulation.slot_link import SlotLink
from unfolded_bp.tools.files import CONF, as_list, merged
from unfolded_bp.tools.presets import preset_file, read_yaml

Settings = Mapping[str, Any]
LINK_SECTIONS = ("system", "channel", "beams", "estimation")
# The keys that each link has no use for.
_UNUSED = {
    "flat": (),
    "pilots": ("beams", "estimation", "system.vectors_per_channel"),
    "pusch": ("beams", "estimation", "system.vectors_per_channel", "system.modulation", "code"),
}
_OF_A_RECORDING = (
    *("defaults", "hydra", "compare", "weights", "imports", "backend", "seed", "device", "out"),
)


def source_from(settings: Settings, part: str) -> ChannelSource:
    """`part` is the part of a channel file to use unless the settings name one."""
    system, options, kinds = settings["system"], dict(settings["channel"]), all_kinds()
    kind = kinds[check_choice("channel", options.pop("kind"), kinds)]
    if issubclass(kind, OneRing) and options.get("segments") is None:
        options["segments"] = settings["beams"]["groups"]
    if not issubclass(kind, ChannelFile):
        return construct(kind, options, system["antennas"], system["users"])
    # A file brings its own size, which only a size that the user chose can contradict.
    usual = _usual()["system"]
    if (settings.get("link") or {}).get("kind") == "pusch":
        usual = read_yaml(CONF / "link" / "pusch.yaml")["system"]
    users = UsersIfPool(usual["users"]) if system["users"] == usual["users"] else system["users"]
    options.pop("inspect", None)
    file = construct(kind, {**options, "part": options.get("part") or part, "users": users})
    if system["antennas"] not in (usual["antennas"], file.antennas):
        raise UsageError(f"system.antennas={system['antennas']}, but the file has {file.antennas}")
    return file


def link_from(settings: Settings, part: str) -> AnyLink:
    if (settings.get("link") or {}).get("kind") == "recorded":
        raise UsageError("nobody knows the bits of link=recorded, so only evaluate.py takes it")
    source, system, code = source_from(settings, part), settings["system"], settings.get("code")
    slot = dict(settings.get("link") or {"kind": "flat"})
    _refuse_unused(settings, kind := check_choice("link", slot.pop("kind"), _UNUSED))
    if code is not None and code.get("rate") is None:
        if code.get("outer_iterations", 1) != 1:
            raise UsageError("code.outer_iterations needs a code: give code.rate")
        code = None
    build, own = _link_class(Link if kind == "flat" else SlotLink, slot)
    if kind == "pusch":
        return construct(build, {"pusch": slot, **own}, source)
    qam = Constellation.named(system["modulation"])
    if kind == "pilots":
        return construct(
            build, {"flat": {**slot, "modulation": qam.name, "code": code}, **own}, source
        )
    sections = qam, system["vectors_per_channel"], settings["beams"], settings["estimation"], code
    return construct(build, slot | own, source, *sections)


def _link_class(base: type[AnyLink], keys: dict[str, Any]) -> tuple[type[AnyLink], dict[str, Any]]:
    """The class that `link.subclass` names, and the keys that it adds. Both leave `keys`."""
    if (name := keys.pop("subclass", None)) is None:
        return base, {}
    if name not in (known := subclasses_of(base)):
        raise UsageError(
            f"link.subclass={name} is no subclass of {base.__name__}, as this link needs; valid: "
            f"{', '.join(known) or 'none'}. Give imports=[its_file.py]"
        )
    added = inspect.signature(known[name]).parameters
    return known[name], {key: keys.pop(key) for key in added if key in keys}


def _refuse_unused(settings: Settings, kind: str) -> None:
    for place in _UNUSED[kind]:
        section, _, only = place.partition(".")
        usual = _usual()[section]
        for key, value in (settings.get(section) or {}).items():
            if only in ("", key) and value != (None if only else usual.get(key)):
                own = ", ".join(f"link.{each}" for each in settings["link"] if each != "kind")
                raise UsageError(f"{section}.{key} has no effect on link={kind}, which has {own}")


def mix_from(settings: Settings) -> list[tuple[AnyLink, Any, int]]:
    """Each entry of `mix`, laid over the settings: its link, SNR range and weight."""
    scenarios = []
    for changes in settings["mix"] or [{}]:
        if not isinstance(changes, dict):
            raise UsageError(f"an entry of mix must be a mapping, not {changes!r}")
        for key in changes:
            check_choice("key in mix", key, (*LINK_SECTIONS, "link", "code", "snr_db", "weight"))
        for key in changes.get("system", {}):
            check_choice("key in mix.system", key, settings["system"])
        own = merged(settings, changes)
        own |= {key: changes[key] for key in ("channel", "link") if "kind" in changes.get(key, {})}
        if own["channel"].get("part") is not None:
            raise UsageError(
                "channel.part is for evaluation: training never sees a file's test part"
            )
        scenarios.append((link_from(own, "train"), own["snr_db"], changes.get("weight", 1)))
    return scenarios


def kind_for(given: str, settings: Settings, typed: list[str]) -> str:
    """What the link reads, `detector` or `receiver`. `typed` are overrides of either."""
    if given == "detector" and settings.get("receiver"):
        raise UsageError("a receiver is given a slot: add link=pusch, or link=pilots")
    if strays := [each for each in typed if not each.lstrip("+~").startswith(given)]:
        raise UsageError(
            f"{strays[0]} has no effect where nobody is given the channel. Put a detector into the "
            "receiver, as in receiver.stages.last.detector=ep"
        )
    return given


def subjects_from(settings: Settings, given: str, typed: list[str]) -> list[Any]:
    """What is evaluated: the weights, the chosen model unless they replace it, and `compare`."""
    kind = kind_for(given, settings, typed)
    subjects = [settings[kind]] if settings["weights"] is None or typed else []
    if (stored := settings["weights"]) is not None:
        if not (weights_file(str(stored), kind) or preset_file(stored, kind)):
            raise UsageError(f"weights={stored} is not a training run's folder, nor a preset")
        subjects.insert(0, weights_file(Path(str(stored))) or str(stored))
    return subjects + as_list(settings["compare"])


def is_recorded(settings: Settings) -> bool:
    """Whether the link is a recording, on which the keys of a simulation are refused."""
    if (settings.get("link") or {}).get("kind") != "recorded":
        return False
    usual = _usual() | {"channel": read_yaml(CONF / "channel" / "one_ring.yaml")}
    for key in [key for key in usual if key not in _OF_A_RECORDING]:
        if settings.get(key, usual[key]) != usual[key]:
            raise UsageError(f"{key} has no effect on link=recorded: link.pusch has its settings")
    return True


def _usual() -> dict[str, Any]:
    return read_yaml(CONF / "common.yaml") | read_yaml(CONF / "evaluate.yaml")


def untrained_from(settings: Settings, link: AnyLink) -> Model:
    """The model at its starting values: its description's, or those of `weights`."""
    start = None
    if settings["weights"] is None:
        description = describe(settings[link.given], link.given)
        if description.get("genie"):
            raise UsageError("bound has nothing to learn")
    else:
        start = load_model(link.given, str(settings["weights"]), link.constellation)
        description = start.description
    changes = {"pretrained": False} | (
        {} if settings["learn"] is None else {"learn": settings["learn"]}
    )
    model = load_model(link.given, description | changes, link.constellation, seed=settings["seed"])
    if start is not None:
        weights.assign(model, weights.values_of(start))
        model.trained_for = start.trained_for
    return model
