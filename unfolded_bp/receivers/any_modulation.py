"""A detector inside a receiver, which learns the modulation only from each slot."""

import json
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import torch
from torch import nn

from unfolded_bp.detectors.calibration import Calibration
from unfolded_bp.detectors.detector import Detector
from unfolded_bp.detectors.loading import describe, load_detector, weights_file
from unfolded_bp.layers.channel.stage import Slot
from unfolded_bp.layers.mixture import Mixture
from unfolded_bp.layers.scalar import Scalar
from unfolded_bp.layers.stage import is_built_in
from unfolded_bp.tools.internals import all_modules, has_hooks
from unfolded_bp.tools.presets import preset_file


class AnyModulation(nn.Module):
    """A detector for every modulation.

    Shipped weights differ from one modulation to the next, so those are held by name. Any other
    detector is a part of the receiver: it is saved with it, and trains what its `learn` names.
    """

    def __init__(self, source: Any) -> None:
        super().__init__()
        is_built = isinstance(source, Detector)
        described = {} if is_built or weights_file(source) else describe(source)
        self.own: Detector | None = None
        self._copy: tuple[Any, Detector] | None = None
        if described.get("pretrained"):
            is_file = not isinstance(source, Mapping) and not preset_file(source)
            self.description: Any = described if is_file else source
            self.takes_prior = load_detector(source).takes_prior
            return
        bits = described.pop("bits_per_symbol", None)
        self.own = source if is_built else load_detector(described or source, bits)
        self.takes_prior, bits = self.own.takes_prior, self.own.constellation.bits_per_symbol
        self.description = self.own.description | {"bits_per_symbol": bits}

    def forward(self, slot: Slot, backend: str) -> Detector:
        mixture = slot.layout.mixture
        if self.own is None:
            return _shipped(json.dumps(self.description), mixture.bits, slot.y.device, backend)
        detector = self._for_modulation(self.own, mixture)
        detector.backend = backend
        return detector

    def _for_modulation(self, own: Detector, mixture: Mixture) -> Detector:
        """Copying takes milliseconds, so a copy serves for as long as it would come out alike."""
        modules = all_modules([own])[0]
        if any(has_hooks(each) or not _is_plain(each) for each in modules):
            return own.for_modulation(mixture)
        scalars = [each for each in modules if isinstance(each, Scalar)]
        key = mixture, own.training, [(id(s.offset), s.start, s.is_zero) for s in scalars]
        if self._copy is None or self._copy[0] != key:
            self._copy = key, own.for_modulation(mixture)
        return self._copy[1]


def _is_plain(module: nn.Module) -> bool:
    """Whether it holds no tensors but those of `Scalar`s."""
    return is_built_in(module) or type(module) in (Detector, nn.ModuleDict, Calibration)


@lru_cache(maxsize=32)
def _shipped(
    description: str, bits: tuple[int, ...], device: torch.device, backend: str
) -> Detector:
    with torch.inference_mode(False):
        detector = load_detector(json.loads(description), bits, backend=backend)
        return detector.requires_grad_(False).to(device)
