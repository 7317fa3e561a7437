"""Those who are given the channel: a detector, the bound, a callable, and Sionna's detectors."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from unfolded_bp.detectors.detector import Detection, Detector
from unfolded_bp.detectors.readout import Readout
from unfolded_bp.detectors.sionna_adapter import SionnaDetector
from unfolded_bp.simulation.bound import Bound
from unfolded_bp.simulation.link import Batch
from unfolded_bp.simulation.protocols import Answer, Contender, timed
from unfolded_bp.simulation.rivals import checked_llr, is_sionna_block, parameters_of


def flat_contender(name: str, subject: Any) -> Contender:
    if isinstance(subject, Detector):
        return _OfDetector(name, subject)
    if isinstance(subject, Bound):
        return _OfBound(name, subject)
    is_sionnas = isinstance(subject, SionnaDetector) or is_sionna_block(subject)
    return (_OfSionna if is_sionnas else _OfCallable)(name, subject)


class _OfDetector(Contender):
    kind = Detector.kind

    def receive(self, batch: Batch, prior: Tensor | None = None) -> Answer:
        detector, given = self.subject, batch.arguments(self.subject)

        def call() -> Detection:
            if self.searches:
                return detector.detect(*given, prior=prior)
            return Detection(detector(*given, **_named(prior)), None)  # with its forward hooks

        (llr, searches), seconds = timed(call, batch.y.device)
        return Answer(llr, seconds, searches)

    def trace(self, batch: Batch) -> Sequence[Readout]:
        return self.subject.trace(*batch.arguments(self.subject))

    @property
    def takes_prior(self) -> bool:
        return self.subject.takes_prior

    @property
    def searches(self) -> dict[str, bool]:
        return {name: stage.proves for name, stage in self.subject.searches.items()}


class _OfBound(Contender):
    def receive(self, batch: Batch, prior: Tensor | None = None) -> Answer:
        return Answer(*timed(lambda: self.subject(batch), batch.y.device))


class _OfCallable(Contender):
    """`(y, h, n0) -> llr`."""

    def receive(self, batch: Batch, prior: Tensor | None = None) -> Answer:
        own = parameters_of(self.subject).get("prior")
        if prior is None and own is not None and own.default is own.empty:
            prior = torch.zeros_like(batch.bits, dtype=torch.float32)
        given = self._given(batch)
        llr, seconds = timed(lambda: self.subject(*given, **_named(prior)), batch.y.device)
        axes = "drops, vectors, users, bits"
        return Answer(checked_llr(self.name, llr, batch, batch.bits.shape, axes), seconds)

    @property
    def takes_prior(self) -> bool:
        return "prior" in parameters_of(self.subject)

    def _given(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        """Copies, so that a callable which writes to its arguments cannot spoil its rivals'."""
        return batch.y.clone(), batch.h.clone(), batch.n0.clone()


class _OfSionna(_OfCallable):
    """`(y, h, s) -> llr`, with a channel and a noise covariance for each vector."""

    @property
    def takes_prior(self) -> bool:
        if isinstance(self.subject, SionnaDetector):
            return self.subject.detector.takes_prior
        return super().takes_prior

    def _given(self, batch: Batch) -> tuple[Tensor, Tensor, Tensor]:
        y, h, n0 = super()._given(batch)
        s = n0[..., None, None] * torch.eye(y.shape[-1], dtype=y.dtype, device=y.device)
        return y, h.expand(*y.shape, -1), s.expand(*y.shape, -1)


def _named(prior: Tensor | None) -> dict[str, Tensor]:
    return {} if prior is None else {"prior": prior}
