"""From a name, a folder, a YAML file or a mapping to a receiver."""

from pathlib import Path

from unfolded_bp.detectors import weights
from unfolded_bp.detectors.loading import Source, describe, starting_from, weights_file
from unfolded_bp.errors import UsageError
from unfolded_bp.receivers.receiver import Receiver
from unfolded_bp.tools.files import SHIPPED
from unfolded_bp.tools.tensors import seeded

# Options of a stage that may differ from the shipped ones: detectors, and what holds no weights.
_DETECTORS = ("detector", "stand_in")
_FREE = (
    *(*_DETECTORS, "window", "most_delay_us", "most_doppler_hz"),
    *("cell", "reach", "drift", "recheck", "iterations"),
)


def load_receiver(source: Source, *, backend: str = "auto", seed: int | None = None) -> Receiver:
    """Build a receiver, in evaluation mode. The arguments are those of `load_detector`.

    >>> ubp.load_receiver("layered_joint").name
    'layered_joint'
    >>> changes = {"pretrained": False, "stages": {"last": {"detector": "layered"}}}
    >>> receiver = ubp.load_receiver({"preset": "layered_joint", **changes})
    """
    if stored := weights_file(source, Receiver.kind):
        return _from_weights(stored, backend)
    description = describe(source, Receiver.kind)
    pretrained = description.pop("pretrained", False)
    with starting_from(0 if pretrained else seed):
        receiver = Receiver(description, backend)
    return _with_shipped_weights(receiver, str(pretrained)) if pretrained else receiver


def _from_weights(path: Path, backend: str) -> Receiver:
    record = weights.read(path, Receiver)
    try:
        with seeded(0):  # these draws are overwritten, and must not move the caller's generator
            receiver = Receiver(record["receiver"], backend)
        weights.assign(receiver, record["values"])
    except UsageError as error:
        raise UsageError(f"{path}: {error}") from None
    weights.restore_history(receiver, record, path)
    return receiver


def _with_shipped_weights(receiver: Receiver, preset: str) -> Receiver:
    """The channel layers' weights fit whichever detectors stand between them."""
    if not (path := SHIPPED / f"{preset}.json").exists():
        raise UsageError(f"no weights are shipped under the name {preset!r}")
    shipped = _from_weights(path, "auto")
    ours, theirs = (
        {
            name: {key: value for key, value in stage.items() if key not in _FREE}
            for name, stage in each.description["stages"].items()
        }
        for each in (receiver, shipped)
    )
    if list(ours.items()) != list(theirs.items()):
        raise UsageError(
            f"the shipped weights fit {preset} only as it is, but for {', '.join(_FREE)}: set "
            "pretrained=false to change more"
        )
    changed = tuple(
        f"stages.{name}.layers.0.{key}."
        for name, stage in receiver.description["stages"].items()
        for key in _DETECTORS
        if stage.get(key) != shipped.description["stages"][name].get(key)
    )
    values = {k: v for k, v in weights.values_of(shipped).items() if not k.startswith(changed)}
    weights.assign(receiver, weights.values_of(receiver) | values)
    receiver.trained_for, receiver.training_summary = shipped.trained_for, shipped.training_summary
    return receiver
