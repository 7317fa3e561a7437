"""Those who are given a slot: a receiver, a callable, and Sionna's `PUSCHReceiver`."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from unfolded_bp.errors import UsageError
from unfolded_bp.nr.code import by_element
from unfolded_bp.receivers.pusch import PuschReceiver
from unfolded_bp.receivers.readout import SlotReadout
from unfolded_bp.receivers.receiver import Receiver
from unfolded_bp.simulation.protocols import Answer, Contender, timed
from unfolded_bp.simulation.rivals import checked_llr, is_sionna_block, parameters_of
from unfolded_bp.simulation.slot_batch import SlotBatch
from unfolded_bp.tools.tensors import as_tensor


def slot_contender(name: str, subject: Any) -> Contender:
    if isinstance(subject, PuschReceiver):  # the link has the layout and the decoder
        subject = subject.receiver
    if isinstance(subject, Receiver):
        return _OfReceiver(name, subject)
    if is_sionna_block(subject) and "no" in parameters_of(subject):
        return _OfPuschReceiver(name, subject)
    if list(parameters_of(subject))[1:2] == ["h"]:
        raise UsageError(
            f"{name} takes a channel, and on this link nobody is given one: a rival is called as "
            "(y, layout, n0)"
        )
    return _OfCallable(name, subject)


class _AtData:
    """A readout with its LLRs in the order of a batch's bits."""

    def __init__(self, readout: SlotReadout, batch: SlotBatch) -> None:
        self._readout, self._layout = readout, batch.layout

    @property
    def llr(self) -> Tensor:
        return self._layout.at_data(self._readout.llr)

    @property
    def h(self) -> Tensor:
        return self._readout.h


class _OfReceiver(Contender):
    kind = Receiver.kind

    def receive(self, batch: SlotBatch, prior: Tensor | None = None) -> Answer:
        given = self._given(batch) | {"soft_bits": batch.soft_bits}
        out, seconds = timed(lambda: self.subject(batch.y, **given), batch.y.device)
        return Answer(
            batch.layout.at_data(out.llr),
            seconds,
            h=out.h,
            blocks=partial(self.subject.blocks_of, out),
        )

    def trace(self, batch: SlotBatch) -> Sequence[_AtData]:
        return [_AtData(each, batch) for each in self.subject.trace(batch.y, **self._given(batch))]

    def _given(self, batch: SlotBatch) -> dict[str, Any]:
        covariance = batch.covariance() if self.subject.description.get("covariance") else None
        return {"layout": batch.layout, "n0": batch.n0, "covariance": covariance, "genie": batch}


class _OfCallable(Contender):
    """`(y, layout, n0) -> llr`, or anything that has `llr`."""

    def receive(self, batch: SlotBatch, prior: Tensor | None = None) -> Answer:
        # Copies, so that a callable which writes to its arguments cannot spoil its rivals'.
        given = batch.y.clone(), batch.layout, None if batch.n0 is None else batch.n0.clone()
        out, seconds = timed(lambda: self.subject(*given), batch.y.device)
        shape, axes = (*batch.x.shape, batch.bits.shape[-1]), "slots, S, F, streams, bits"
        llr = checked_llr(self.name, getattr(out, "llr", out), batch, shape, axes)
        return Answer(batch.layout.at_data(llr), seconds)


class _OfPuschReceiver(Contender):
    """It decodes by itself, so its time includes its decoder's."""

    def receive(self, batch: SlotBatch, prior: Tensor | None = None) -> Answer:
        y, no = batch.y.permute(0, 3, 1, 2)[:, None].contiguous(), batch.n0
        demappers = [m for m in self.subject.modules() if type(m).__name__ == "LayerDemapper"]
        if not demappers or batch.message is None:
            raise UsageError(f"{self.name} is no PUSCHReceiver, or this link is not link=pusch")
        if no is None:
            raise UsageError(f"{self.name} must be told the noise: leave link.gives_n0 true")
        (slots, elements, _, bits), users = batch.bits.shape, batch.message.shape[1]
        h = batch.h.expand(*batch.y.shape, -1).permute(0, 3, 4, 1, 2).unflatten(2, (users, -1))
        seen: list[Tensor] = []
        with demappers[0].register_forward_hook(lambda _, __, llr: seen.append(llr)):
            # Only a receiver that was built for perfect knowledge reads h.
            out, seconds = timed(lambda: self.subject(y, no.clone(), h[:, None]), batch.y.device)
        message = as_tensor(out[0] if isinstance(out, tuple) else out).to(y.device) > 0
        if message.shape != batch.message.shape:
            raise UsageError(f"{self.name} is for another slot: build it from link.transmitter()")
        llr = by_element(seen[0].reshape(slots, users, -1), elements, bits)
        return Answer(llr.to(y.device, torch.float32), seconds, message=message)
