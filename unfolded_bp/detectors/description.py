"""Checking a detector's description, and building the stages that it names."""

import copy
from collections.abc import Mapping
from typing import Any

from torch import nn

from unfolded_bp.errors import UsageError, check_choice, check_integer, construct
from unfolded_bp.layers.scalar import Scalar
from unfolded_bp.layers.stage import BUILT_IN, Stage
from unfolded_bp.tools.files import as_list

MOST_LAYERS = 1000
_KEYS = ("name", "stages", "learn", "tie", "calibration", "fallback", "universal")


def checked(
    description: Mapping[str, Any],
    kind: str = "detector",
    keys: tuple[str, ...] = _KEYS,
    usual_layers: int | None = None,
) -> dict[str, Any]:
    """A copy of the description, once its outline is found sound."""
    for key in description:
        check_choice(f"key of a {kind}", key, keys)
    stages, learn = description.get("stages"), description.get("learn") or []
    if not isinstance(stages, Mapping) or not stages:
        raise UsageError(f"a {kind} needs `stages`: a mapping from names to stages")
    stages = dict(stages)
    for name, stage in stages.items():
        if isinstance(stage, Mapping) and usual_layers:
            stages[name] = stage = {**stage, "layers": stage.get("layers", usual_layers)}
        if not isinstance(stage, Mapping) or "family" not in stage or "layers" not in stage:
            raise UsageError(f"the stage {name!r} needs a `family` and a number of `layers`")
        if not str(name).isidentifier() or hasattr(nn.ModuleDict(), name):
            raise UsageError(f"{name!r} cannot name a stage: choose another single word")
    lists = {"learn": as_list(learn)}
    if "tie" in description:
        lists["tie"] = as_list(description["tie"])
    name = str(description.get("name") or "custom")
    return copy.deepcopy({**description, "name": name, "stages": stages, **lists})


def build_stages(
    description: Mapping[str, Any], families: Mapping[str, type], *leading: Any
) -> dict[str, Any]:
    """The stages, with the scalars that `learn` names made trainable.

    A family is called with `leading`, whether it comes first, and its options.
    """
    stages: dict[str, Any] = {}
    for name, entry in description["stages"].items():
        options = {**entry, "layers": check_integer("layers", entry["layers"])}
        family = options.pop("family")
        if family not in list(families):
            valid = ", ".join(each for each in families if not each.startswith(BUILT_IN))
            raise UsageError(
                f"unknown family {family!r}; valid: {valid}. For one of your "
                "own, import its file first, or give imports=[that_file.py] on the command line"
            )
        if options["layers"] > MOST_LAYERS:
            raise UsageError(f"layers={options['layers']} is past the limit of {MOST_LAYERS}")
        is_first = not any(getattr(each, "has_channel", True) for each in stages.values())
        stages[name] = construct(families[family], options, *leading, is_first)
    learn(stages, description["learn"], description.get("tie") or [])
    return stages


def learn(stages: Mapping[str, Any], names: list[str], tied: list[str]) -> None:
    """Make scalars trainable. A tied name has one value for all layers of a stage."""
    for name in [*names, *tied]:
        for stage, own in _named(stages, name):
            for scalar in learnable([stage])[own]:
                scalar.learn()
    for name in tied:
        for stage, own in _named(stages, name):
            first: dict[str, Scalar] = {}
            for layer in stage.layers:
                for path, scalar in layer.named_modules():
                    if isinstance(scalar, Scalar) and path.split(".")[0] == own:
                        if first.setdefault(path, scalar).terms() != scalar.terms():
                            raise UsageError(f"{name} cannot be tied: give it one starting value")
                        scalar.offset = first[path].offset


def _named(stages: Mapping[str, Stage], name: str) -> list[tuple[Stage, str]]:
    """The stages that `damping` or `mf.damping` means, each with the scalar's own name."""
    prefix, _, own = str(name).rpartition(".")
    chosen = [stages[check_choice("stage", prefix, stages)]] if prefix else list(stages.values())
    check_choice("name to learn", own, learnable(chosen))
    return [(stage, own) for stage in chosen if own in learnable([stage])]


def learnable(stages: list[Stage]) -> dict[str, list[Scalar]]:
    """The scalars under each name that `learn` may list: the names of the layers' attributes."""
    scalars: dict[str, list[Scalar]] = {}
    for stage in stages:
        for layer in stage.layers:
            for path, module in layer.named_modules():
                if isinstance(module, Scalar):
                    scalars.setdefault(path.split(".")[0], []).append(module)
    return scalars
