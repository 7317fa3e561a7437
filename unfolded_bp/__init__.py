"""Deep-unfolded MIMO detection: layered belief propagation and its learned relatives.

The names here are the public interface. Each is imported on first use, so that the commands'
`--help` does not wait for PyTorch.
"""

import importlib
from typing import Any

__version__ = "0.3.0"

_HOMES = {
    "load_detector": "detectors.loading",
    "Detector": "detectors.detector",
    "SionnaDetector": "detectors.sionna_adapter",
    "select_beams": "beams",
    "BeamPlan": "beams",
    "Constellation": "modulation",
    "OneRing": "channels.one_ring",
    "Rayleigh": "channels.rayleigh",
    "Kronecker": "channels.kronecker",
    "ChannelSource": "channels.source",
    "ChannelFile": "channels.file",
    "Link": "simulation.link",
    "SlotLink": "simulation.slot_link",
    "Pusch": "nr.pusch",
    "SlotLayout": "layers.channel.layout",
    "load_receiver": "receivers.loading",
    "Receiver": "receivers.receiver",
    "PuschReceiver": "receivers.pusch",
    "ChannelStage": "layers.channel.stage",
    "SlotBelief": "layers.channel.stage",
    "UMi": "channels.tr38901",
    "UMa": "channels.tr38901",
    "Tdl": "channels.delay_lines",
    "Cdl": "channels.delay_lines",
    "evaluate": "experiments.evaluation",
    "Results": "report.results",
    "fit": "experiments.fitting",
    "Training": "report.training",
    "Stage": "layers.stage",
    "Belief": "layers.stage",
    "Observation": "layers.observation",
    "Activation": "layers.activation",
    "Scalar": "layers.scalar",
    "to_planes": "planes",
    "from_planes": "planes",
    "UsageError": "errors",
    "DetectorWarning": "errors",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(importlib.import_module(f"{__name__}.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return __all__
