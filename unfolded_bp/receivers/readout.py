"""What `Receiver.trace` gives for each layer."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_bp.layers.channel.stage import ChannelStage, Slot, SlotBelief
from unfolded_bp.receivers.detect import Detect
from unfolded_bp.receivers.inputs import SlotCall
from unfolded_bp.receivers.reception import at_all_antennas, callers_channel, callers_llr
from unfolded_bp.tools.backend import using_backend
from unfolded_bp.tools.tensors import full_precision

_BY_SLOT = ("h", "error", "x", "variance", "n0", "llr", "prior")


class GroupReadout:
    """The state of some slots after one layer. Its parts are made on use."""

    def __init__(
        self, slot: Slot, stage: ChannelStage, state: SlotBelief, prepared: Any, ahead: Detect
    ) -> None:
        self.slot, self._stage, self._ahead = slot, stage, ahead
        self.state, self._prepared = state, prepared
        self._backend = str(ahead.layers[0].backend)

    @cached_property
    def belief(self) -> SlotBelief:
        with full_precision(self.state.x.device), using_backend(self._backend):
            return self._stage.soft_output(self.state, self._prepared)

    @property
    def at_all_antennas(self) -> SlotBelief:
        size, belief = self.slot.y.shape[:3], self.belief
        h, error = at_all_antennas(self.slot, belief), belief.error
        return replace(belief, h=h.expand(*size, -1, -1), error=error.expand(*size, -1))

    @property
    def detected(self) -> SlotBelief:
        if self._stage is self._ahead:
            return self.belief
        with full_precision(self.slot.y.device), using_backend(self._backend):
            found: SlotBelief = self._ahead.layers[0](self.belief, self.slot)
        return found


class SlotReadout:
    """The state of all slots after one layer."""

    def __init__(self, call: SlotCall, groups: Sequence[GroupReadout]) -> None:
        self._call, self._groups = call, groups

    @cached_property
    def belief(self) -> SlotBelief:
        """As the next stage would get it. Of slots that were received apart, its tensors alone."""
        if len(self._groups) == 1:
            return self._groups[0].belief

        def joined(name: str) -> Tensor:
            return self._joined(lambda own: getattr(own.at_all_antennas, name))

        first = self._groups[0].belief
        names = [name for name in _BY_SLOT if getattr(first, name) is not None]
        found: dict[str, Any] = {name: joined(name) for name in names}
        return SlotBelief(**found)

    @property
    def h(self) -> Complex[Tensor, "*batch S F N M"]:
        h = self._joined(lambda own: callers_channel(self._call, own.slot, own.belief))
        return self._call.shaped(h.expand(*self._call.y.shape, -1))

    @cached_property
    def llr(self) -> Float[Tensor, "*batch S F M bits"]:
        """The LLRs of this layer's detector, or else those that the next one would give now."""
        llr = self._joined(lambda own: callers_llr(self._call, own.slot, own.detected))
        return self._call.shaped(llr)

    def _joined(self, find: Callable[[GroupReadout], Tensor]) -> Tensor:
        return self._call.joined((find(own), own.slot.part) for own in self._groups)
