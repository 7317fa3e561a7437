"""Checking a detector's description, and building the stages that it names."""

import copy
import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from torch import nn

from unfolded_bp.errors import UsageError, one_of, whole
from unfolded_bp.layers import ep, gamp, mf_gabp, mmse_bp, oampnet2, spectral_bp  # noqa: F401
from unfolded_bp.layers.scalar import Scalar
from unfolded_bp.layers.stage import Stage
from unfolded_bp.modulation import Constellation

MOST_LAYERS = 1000
_KEYS = ("name", "stages", "learn", "calibration")
Built = TypeVar("Built")


def checked(description: Mapping[str, Any]) -> dict[str, Any]:
    """A copy of the description, once its outline is found sound."""
    for key in description:
        one_of("key of a detector", key, _KEYS)
    stages, learn = description.get("stages"), description.get("learn") or []
    if not isinstance(stages, Mapping) or not stages:
        raise UsageError("a detector needs `stages`: a mapping from names to stages")
    for name, stage in stages.items():
        if not isinstance(stage, Mapping) or "family" not in stage or "layers" not in stage:
            raise UsageError(f"the stage {name!r} needs a `family` and a number of `layers`")
        if not str(name).isidentifier() or hasattr(nn.ModuleDict(), name):
            raise UsageError(f"{name!r} cannot name a stage: choose another single word")
    learn = list(learn) if isinstance(learn, list | tuple) else [learn]
    name = str(description.get("name") or "custom")
    return copy.deepcopy({**description, "name": name, "learn": learn})


def build_stages(description: Mapping[str, Any], constellation: Constellation) -> dict[str, Stage]:
    """The stages, with the scalars that `learn` names made trainable."""
    stages: dict[str, Stage] = {}
    for name, entry in description["stages"].items():
        options = {**entry, "layers": whole("layers", entry["layers"])}
        family = options.pop("family")
        if family not in list(Stage.families):
            raise UsageError(
                f"unknown family {family!r}; valid: {', '.join(Stage.families)}. For one of your "
                "own, import its file first, or give imports=[that_file.py] on the command line"
            )
        if options["layers"] > MOST_LAYERS:
            raise UsageError(f"layers={options['layers']} is past the limit of {MOST_LAYERS}")
        stages[name] = construct(Stage.families[family], options, constellation, not stages)
    scalars = learnable(list(stages.values()))
    for name in description["learn"]:
        for scalar in scalars[one_of("name to learn", name, scalars)]:
            scalar.learn()
    return stages


def learnable(stages: list[Stage]) -> dict[str, list[Scalar]]:
    """The scalars under each name that `learn` may list: the names of the layers' attributes."""
    scalars: dict[str, list[Scalar]] = {}
    for stage in stages:
        for layer in stage.layers:
            for path, module in layer.named_modules():
                if isinstance(module, Scalar):
                    scalars.setdefault(path.split(".")[0], []).append(module)
    return scalars


def construct(kind: Callable[..., Built], options: Mapping[str, Any], *leading: Any) -> Built:
    """Call `kind`, refusing options that it does not have, or lacks, by name."""
    if not isinstance(options, Mapping):
        raise UsageError(f"the options of {kind.__name__} must be a mapping, not {options!r}")
    signature = inspect.signature(kind)
    try:
        signature.bind(*leading, **options)
    except TypeError as error:
        valid = ", ".join(list(signature.parameters)[len(leading) :])
        raise UsageError(f"{kind.__name__}: {error}; valid: {valid}") from None
    return kind(*leading, **options)
