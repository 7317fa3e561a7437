"""Anything that can be compared in a simulation, behind one call."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from unfolded_bp.detectors.detector import Detection, Detector
from unfolded_bp.detectors.sionna_adapter import SionnaDetector
from unfolded_bp.errors import UsageError
from unfolded_bp.simulation.bound import Bound
from unfolded_bp.simulation.link import Batch
from unfolded_bp.tensors import as_tensor


@dataclass(frozen=True)
class Contender:
    """A `Detector`, the bound, a Sionna detector, or any callable `(y, h, n0) -> llr`."""

    name: str
    subject: Any
    arguments: Any = None  # that it was built with, where known

    @property
    def takes_prior(self) -> bool:
        if isinstance(self.subject, Detector):
            return self.subject.takes_prior
        if isinstance(self.subject, SionnaDetector):
            return self.subject.detector.takes_prior
        return "prior" in self._parameters

    @property
    def searches(self) -> dict[str, bool]:
        """The names of its searches, and whether each proves what it settles."""
        stages = self.subject.searches if isinstance(self.subject, Detector) else {}
        return {name: stage.proves for name, stage in stages.items()}

    def ready_for(self, batch: Batch) -> Callable[[Tensor | None], Detection]:
        """A call that takes the prior. Its arguments are made here, outside of any timing."""
        subject = self.subject
        if isinstance(subject, Bound):
            return lambda prior: Detection(subject(batch), None)
        if isinstance(subject, Detector):
            given = batch.arguments(subject)
            if self.searches:
                return lambda prior: subject.detect(*given, prior=prior)
            return lambda prior: Detection(subject(*given, **_named(prior)), None)
        # Copies, so that a callable which writes to its arguments cannot spoil its rivals'.
        y, h, noise = batch.y.clone(), batch.h.clone(), batch.n0.clone()
        if self._is_sionnas:
            (drops, vectors, antennas), users = y.shape, h.shape[-1]
            s = noise[..., None, None] * torch.eye(antennas, dtype=y.dtype, device=y.device)
            h, noise = h.expand(drops, vectors, antennas, users), s.expand(drops, vectors, -1, -1)

        def call(prior: Tensor | None) -> Detection:
            if prior is None and self._needs_prior:
                prior = torch.zeros_like(batch.bits, dtype=torch.float32)
            return Detection(self._checked(subject(y, h, noise, **_named(prior)), batch), None)

        return call

    @property
    def _is_sionnas(self) -> bool:
        return isinstance(self.subject, SionnaDetector) or is_sionna_block(self.subject)

    @property
    def _parameters(self) -> Any:
        method = self.subject
        if isinstance(method, nn.Module):
            method = getattr(method, "call", method.forward)  # Sionna's blocks define `call`
        try:
            return inspect.signature(method).parameters
        except (TypeError, ValueError):  # a compiled function
            return {}

    @property
    def _needs_prior(self) -> bool:
        prior = self._parameters.get("prior")
        return prior is not None and prior.default is inspect.Parameter.empty

    def _checked(self, output: Any, batch: Batch) -> Tensor:
        llr = as_tensor(output)
        if not isinstance(llr, Tensor) or llr.is_complex() or llr.shape != batch.bits.shape:
            found = (
                f"{llr.dtype} of {list(llr.shape)}"
                if isinstance(llr, Tensor)
                else type(llr).__name__
            )
            raise UsageError(
                f"{self.name} must return real LLRs of [drops, vectors, users, bits], here "
                f"{list(batch.bits.shape)}, not {found}"
            )
        llr = llr.to(batch.bits.device, torch.float32)
        if batch.message is not None and ((llr == 0) | (llr == 1)).all():
            raise UsageError(f"{self.name} returns bits, and the decoder needs LLRs")
        return llr


def is_sionna_block(subject: Any) -> bool:
    return any(kind.__module__.startswith("sionna.") for kind in type(subject).__mro__)


def _named(prior: Tensor | None) -> dict[str, Tensor]:
    return {} if prior is None else {"prior": prior}
