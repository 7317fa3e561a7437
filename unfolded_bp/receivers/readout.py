"""What `Receiver.trace` gives for each layer."""

from functools import cached_property
from typing import Any

from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_bp.layers.channel.stage import ChannelStage, Slot, SlotBelief
from unfolded_bp.receivers.detect import Detect
from unfolded_bp.receivers.inputs import SlotCall
from unfolded_bp.receivers.reception import callers_channel, callers_llr
from unfolded_bp.tools.backend import using_backend
from unfolded_bp.tools.tensors import full_precision


class SlotReadout:
    """The state after one layer. Its parts are made on use."""

    def __init__(
        self,
        call: SlotCall,
        slot: Slot,
        stage: ChannelStage,
        state: SlotBelief,
        prepared: Any,
        ahead: Detect,
    ) -> None:
        self._call, self.slot, self._stage, self._ahead = call, slot, stage, ahead
        self._state, self._prepared = state, prepared
        self._backend = str(ahead.layers[0].backend)

    @cached_property
    def belief(self) -> SlotBelief:
        """As the next stage would get it."""
        with full_precision(self._state.x.device), using_backend(self._backend):
            return self._stage.soft_output(self._state, self._prepared)

    @property
    def h(self) -> Complex[Tensor, "*batch S F N M"]:
        h = callers_channel(self._call, self.slot, self.belief)
        return self._call.shaped(h.expand(*self.slot.y.shape, -1))

    @cached_property
    def llr(self) -> Float[Tensor, "*batch S F M bits"]:
        """The LLRs of this layer's detector, or else those that the next one would give now."""
        belief = self.belief
        if self._stage is not self._ahead:
            with full_precision(self.slot.y.device), using_backend(self._backend):
                belief = self._ahead.layers[0](belief, self.slot)
        return self._call.shaped(callers_llr(self._call, self.slot, belief))
