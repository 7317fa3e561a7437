"""What decides a run's results, as plain data, and how two such records differ."""

import hashlib
import inspect
import json
import math
import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from fnmatch import fnmatchcase
from functools import partial
from typing import Any

import torch
from torch import nn

from unfolded_bp.detectors import weights
from unfolded_bp.detectors.model import Model
from unfolded_bp.experiments.own_state import state_of
from unfolded_bp.simulation.bound import Bound
from unfolded_bp.simulation.protocols import AnyLink, Contender
from unfolded_bp.tools.formats import ADDED, ANYTHING
from unfolded_bp.tools.tensors import seeded

_LIBRARIES = ("builtins", "torch.", "sionna.", f"{__name__.partition('.')[0]}.")
_PROBED_VALUES = 24


def of_link(link: AnyLink) -> dict[str, Any]:
    record = link.identity()
    if not link.source.is_built_in():
        record["channel"] |= _of_own(
            link.source,
            source_digest([type(link.source)]),
            lambda: link.source.draw(range(2), torch.Generator().manual_seed(0)).h.abs(),
        )
    if AnyLink not in type(link).__bases__:  # a subclass may do anything to the samples
        code, parts = source_digest([type(link)]), [link.source]
        own = _of_own(link, code, lambda: link.draw(2, 0.0).y.abs(), without=parts)
        record["link_subclass"] = {"name": type(link).__name__, **own}
    return record


def of_contender(contender: Contender, link: AnyLink, device: str) -> dict[str, Any]:
    """A detector is known by its stages and values, and a user's own code as in `_of_own`."""
    subject = contender.subject
    record: dict[str, Any] = {}
    if isinstance(subject, Model):
        record = {
            "stages": subject.description["stages"],
            "values": values_record(weights.values_of(subject)),
        }
        record["fallback"] = subject.description.get("fallback") or None
        if subject.description.get("covariance"):
            record["covariance"] = True
        record["precision"] = "double" if subject.is_double else "single"
    elif isinstance(subject, Bound):
        return record
    parts = [type(each) for each in subject.modules()] if isinstance(subject, nn.Module) else []
    if (code := source_digest([subject, type(subject), *parts])) or not record:
        with torch.no_grad(), seeded(0, device):
            batch = link.draw(2, 0.0, device=device)
            record |= _of_own(subject, code, lambda: contender.receive(batch).llr)
    return record if contender.arguments is None else record | {"arguments": contender.arguments}


def _of_own(
    subject: Any, code: str | None, use: Callable[[], torch.Tensor], without: Sequence[Any] = ()
) -> dict[str, Any]:
    """Its text, the settings that it holds, and its output on a few fixed drops.

    What a use changes is a counter or a cache, and no setting.
    """
    before, output, after = state_of(subject, without), _probe(use()), state_of(subject, without)
    state = {path: value for path, value in after.items() if before.get(path) == value}
    return {"own_code": code, "own_output": output, "own_state": state}


def values_record(values: Mapping[str, Any]) -> dict[str, Any]:
    return {name: digest(each) if isinstance(each, list) else each for name, each in values.items()}


def source_digest(things: Iterable[Any]) -> str | None:
    """Of the text of those functions and classes that are not a library's, if any."""
    texts = set()
    for thing in things:
        thing = thing.func if isinstance(thing, partial) else thing
        for owner in inspect.getmro(thing) if inspect.isclass(thing) else [thing]:
            if f"{getattr(owner, '__module__', 'builtins')}".startswith(_LIBRARIES):
                continue
            # Method by method, since a notebook keeps the text of functions but not of classes.
            for function in vars(owner).values() if inspect.isclass(owner) else [owner]:
                if inspect.isfunction(function) or inspect.ismethod(function):
                    text = function.__name__
                    with suppress(OSError):
                        text = inspect.getsource(function)
                    texts.add(text)
    return digest(sorted(texts)) if texts else None


def digest(value: Any) -> str:
    return hashlib.sha256(json.dumps(value, default=_plain).encode()).hexdigest()[:12]


def as_json(record: Any) -> Any:
    return json.loads(json.dumps(record, default=_plain))


def first_difference(stored: Any, given: Any, path: str = "") -> str | None:
    """The first key whose value differs, in words."""
    if path.endswith("own_output"):
        close = (
            math.isclose(a, b, rel_tol=2e-3, abs_tol=2e-3)
            for a, b in zip(stored, given, strict=False)
        )
        return None if all(close) else f"{path.rpartition('.')[0]} gives other values than it did"
    if path.endswith("own_state"):  # a part that only one has was made on the way
        changed = (k for k in stored if k in given and not _is_same(stored[k], given[k]))
        owner = path.rpartition(".")[0]
        return next((f"{owner}.{k} was {stored[k]}, now {given[k]}" for k in changed), None)
    if isinstance(stored, dict) and isinstance(given, dict):
        places = {key: f"{path}.{key}".lstrip(".") for key in {**stored, **given}}
        pairs = [
            (place, stored.get(key, _added(place)), given.get(key)) for key, place in places.items()
        ]
    elif isinstance(stored, list) and isinstance(given, list) and len(stored) == len(given):
        pairs = [(f"{path}.{k}", *pair) for k, pair in enumerate(zip(stored, given, strict=True))]
    elif stored == given:
        return None
    elif path.endswith("own_code"):
        return f"the code of {path.rpartition('.')[0]} was edited"
    else:
        return f"{path} was {stored!s:.60}, now {given!s:.60}"
    found = (first_difference(old, new, place) for place, old, new in pairs if old is not ANYTHING)
    return next(filter(None, found), None)


def _is_same(a: Any, b: Any) -> bool:
    return bool(a == b) or (
        isinstance(a, float) and isinstance(b, float) and math.isclose(a, b, rel_tol=1e-6)
    )


def without_addresses(text: str) -> str:
    return re.sub(r" at 0x\w+", "", text)


def _added(place: str) -> Any:
    return next((value for pattern, value in ADDED.items() if fnmatchcase(place, pattern)), None)


def _probe(values: torch.Tensor) -> list[float]:
    flat = values.flatten().nan_to_num()
    return [float(flat.abs().mean()), *flat[:: max(1, len(flat) // _PROBED_VALUES)].tolist()]


def _plain(value: Any) -> Any:
    if hasattr(value, "tolist"):
        return digest(value.tolist()) if getattr(value, "ndim", 0) else value.tolist()
    return without_addresses(str(value))
