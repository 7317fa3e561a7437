"""From what a user names to the contenders of an evaluation."""

import copy
import inspect
import re
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from torch import nn

from unfolded_bp.detectors import weights
from unfolded_bp.detectors.loading import describe, load_detector, weights_file
from unfolded_bp.detectors.model import Model
from unfolded_bp.errors import UsageError, check_choice, warn
from unfolded_bp.experiments.imports import imported_object
from unfolded_bp.layers.mixture import Mixture
from unfolded_bp.modulation import Constellation
from unfolded_bp.receivers.loading import load_receiver
from unfolded_bp.receivers.receiver import Receiver
from unfolded_bp.simulation.adapters import check_fit, contender_on
from unfolded_bp.simulation.bound import Bound
from unfolded_bp.simulation.protocols import AnyLink, Contender
from unfolded_bp.simulation.rivals import is_sionna_block, parameters_of
from unfolded_bp.simulation.slot_link import SlotLink
from unfolded_bp.tools.extras import sionna_blocks_on
from unfolded_bp.tools.files import as_list
from unfolded_bp.tools.presets import preset_names
from unfolded_bp.tools.tensors import seeded

_REFERENCE = re.compile(r".+\.py:\w+|[\w.]{2,}:[\w.]+")  # FILE.py:NAME or MODULE:NAME


def contenders_from(
    detectors: Any, link: AnyLink, backend: str, device: str, seed: int
) -> list[Contender]:
    """From one detector, a list, or a mapping from names. A repeat counts once."""
    is_named = isinstance(detectors, Mapping) and not {"stages", "preset", "call"} & set(detectors)
    sources = detectors.items() if is_named else [(None, each) for each in as_list(detectors)]
    found: dict[str, Contender] = {}
    for given, source in sources:
        contender = _load(source, link, backend, device, seed)
        name = contender.name if given is None else str(given)
        if name in found and not _are_alike(found[name].subject, contender.subject):
            if not callable(source) and (stored := weights_file(source, link.given)):
                name = f"{name.partition('@')[0]}@{stored.parent}"
            elif f"{name}_changed" not in found and _is_preset(name, found[name].subject):
                name = f"{name}_changed"
            elif f"{name}_changed" not in found and _is_preset(name, contender.subject):
                renamed = {name: f"{name}_changed"}
                found = {renamed.get(own, own): each for own, each in found.items()}
            else:
                raise UsageError(f"two {link.given}s are named {name}: give one another name")
        found[name] = contender
    if not found:
        raise UsageError(f"there is no {link.given} to evaluate")
    return [replace(contender, name=name) for name, contender in found.items()]


def _load(source: Any, link: AnyLink, backend: str, device: str, seed: int) -> Contender:
    if isinstance(source, str) and _REFERENCE.fullmatch(source):
        source = {"call": source}
    if isinstance(source, Mapping) and "call" in source:
        for key in source:
            check_choice("key beside call", key, ("call", "name", "arguments"))
        built = _built(source["call"], source.get("arguments"), link, device, seed)
        name = str(source.get("name") or _name_of(built))
        contender = contender_on(link, name, _placed(built, link, backend, device))
        return replace(contender, arguments=source.get("arguments"))
    if callable(source):
        return contender_on(link, _name_of(source), _placed(source, link, backend, device))
    stored = weights_file(source, link.given)
    if stored is None and (description := describe(source, link.given)).get("genie"):
        return contender_on(link, description["name"], Bound(link.constellation))
    model = load_model(link.given, source, link.constellation, backend=backend, seed=seed)
    if stored is not None:
        model.name = f"{model.name}@{stored.resolve().parent.name}"
    return contender_on(link, model.name, _placed(model, link, backend, device))


def load_model(
    kind: str, source: Any, constellation: Constellation | None, **options: Any
) -> Model:
    """A detector or a receiver."""
    if kind == Receiver.kind:
        return load_receiver(source, **options)
    assert constellation is not None
    return load_detector(source, constellation.bits_per_symbol, **options)


def _built(
    reference: str, arguments: Mapping[str, Any] | None, link: AnyLink, device: str, seed: int
) -> Any:
    target = imported_object(reference)
    if isinstance(link, SlotLink) and "pusch_transmitter" in parameters_of(target):
        arguments = {"pusch_transmitter": link.transmitter(device), **(arguments or {})}
    if inspect.isclass(target) or arguments is not None:
        try:
            with sionna_blocks_on(device), seeded(seed, device):
                target = target(**(arguments or {}))
        except TypeError as error:
            raise UsageError(
                f"{reference}: {error}. Give {{call: ..., arguments: {{...}}}}"
            ) from None
    if not callable(target):
        raise UsageError(f"{reference} is not callable")
    return target


def _name_of(subject: Any) -> str:
    if isinstance(subject, Model):
        return subject.name
    return str(getattr(subject, "__name__", type(subject).__name__))


def _placed(subject: Any, link: AnyLink, backend: str, device: str) -> Any:
    """A model is copied, so that the caller's keeps its device and mode."""
    if not isinstance(subject, Model):
        if is_sionna_block(subject) and (own := getattr(subject, "device", device)) != device:
            warn(f"{_name_of(subject)} runs on {own}, where it was built: build it with {device=}")
        return subject.to(device) if isinstance(subject, nn.Module) else subject
    check_fit(link, subject)
    if (bits := subject.bits_per_symbol) not in (None, link.constellation.bits_per_symbol):
        raise UsageError(
            f"{subject.name} is built for {Mixture.of(bits).name} and the link sends "
            f"{link.constellation.name}: load it with "
            f"bits_per_symbol={link.constellation.bits_per_symbol}"
        )
    if any(link.source.overlaps(trained) for trained in subject.trained_for):
        warn(f"{subject.name} was trained on some of these channels: its errors are too few")
    model = copy.deepcopy(subject).to(device).eval()
    model.backend = subject.backend if backend == "auto" else backend
    return model


def _is_preset(name: str, subject: Any) -> bool:
    """Whether this is the unchanged preset of that name, which no variation may take it from."""
    if not isinstance(subject, Model) or name not in preset_names(subject.kind):
        return isinstance(subject, Bound)
    is_model = not describe(name, subject.kind).get("genie")
    return is_model and _are_alike(subject, load_model(subject.kind, name, subject.constellation))


def _are_alike(a: Any, b: Any) -> bool:
    if isinstance(a, Model) and isinstance(b, Model):
        keys = ("stages", "fallback", "covariance")
        same = all(a.description.get(key) == b.description.get(key) for key in keys)
        return same and weights.values_of(a) == weights.values_of(b)
    return a is b or (isinstance(a, Bound) and isinstance(b, Bound))
