"""A receiver: channel stages and detectors in turn, called as `receiver(y, layout, n0)`."""

from collections import deque
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from functools import lru_cache
from itertools import chain
from typing import Any, Self

import torch
from jaxtyping import Complex, Float
from torch import Tensor, nn

from unfolded_bp.detectors.description import build_stages, checked
from unfolded_bp.detectors.loading import describe
from unfolded_bp.detectors.model import Model
from unfolded_bp.errors import UsageError, check_choice
from unfolded_bp.layers.channel.beams import Beams
from unfolded_bp.layers.channel.branching import Part, in_groups
from unfolded_bp.layers.channel.layout import SlotLayout
from unfolded_bp.layers.channel.noise import estimated_n0
from unfolded_bp.layers.channel.phase import Phase
from unfolded_bp.layers.channel.stage import Slot, SlotBelief, all_families
from unfolded_bp.layers.channel.wiener import Wiener
from unfolded_bp.layers.channel.yardsticks import Lmmse
from unfolded_bp.modulation import Constellation
from unfolded_bp.nr.code import Block
from unfolded_bp.nr.pusch import Pusch
from unfolded_bp.receivers.blocks import Decoded, decode
from unfolded_bp.receivers.detect import Detect, DetectLayer
from unfolded_bp.receivers.fallback import blocks_of, with_fallbacks
from unfolded_bp.receivers.inputs import SlotCall
from unfolded_bp.receivers.pieces import by_piece
from unfolded_bp.receivers.readout import GroupReadout, SlotReadout
from unfolded_bp.receivers.reception import Reception
from unfolded_bp.receivers.scaling import scaled_slot
from unfolded_bp.tools.backend import BACKENDS, using_backend
from unfolded_bp.tools.files import as_list, import_siblings
from unfolded_bp.tools.tensors import full_precision

_KEYS = ("name", "stages", "learn", "tie", "covariance", "fallback")
# The second stage needs nothing of the channel that the first would write for every element.
_WITHOUT_H = ((Wiener, Beams), (Lmmse, Beams), (Phase, Wiener))
_CLASSICAL = ("ls_irc", "ls_mmse")


class Receiver(Model):
    """Turns received slots into LLRs, given only their pilots. `load_receiver` usually builds one.

    It starts in evaluation mode, and serves every size, band and modulation.

    Args:
        description: the content of a receiver's YAML file.
        backend: that of the detectors inside. With `torch`, no layer uses a kernel.

    >>> stages = {
    ...     "pilots": {"family": "Wiener", "layers": 2},
    ...     "mmse": {"family": "Detect", "detector": "mmse"},
    ... }
    >>> batch = ubp.SlotLink(ubp.Rayleigh(8, 2), flat={"vectors": 30}).draw(5, snr_db=10)
    >>> out = ubp.Receiver({"stages": stages})(batch.y, batch.layout)
    >>> out.llr.shape, out.h.shape
    (torch.Size([5, 32, 1, 2, 2]), torch.Size([5, 32, 1, 8, 2]))
    """

    kind = "receiver"
    usual_loss = "log_loss"
    usually_learned = (
        *("start", "delays", "shifts", "doubt", "spread"),
        *("beams", "neighbours", "step", "margin"),
    )
    constellation = calibration = None

    def __init__(self, description: Mapping[str, Any], backend: str = "auto") -> None:
        super().__init__(checked(description, self.kind, _KEYS, usual_layers=1))
        check_choice("value of covariance", self.description.get("covariance"), (True, False, None))
        import_siblings(__name__)  # the families that hold a detector or a decoder
        self.stages = nn.ModuleDict(build_stages(self.description, all_families()))
        for name, stage, before in zip(self.stages, self.stack, [None, *self.stack], strict=False):
            if stage.follows and not isinstance(before, stage.follows):
                valid = " or ".join(each.__name__ for each in stage.follows)
                raise UsageError(f"the stage {name!r} must come right after one of {valid}")
            if isinstance(stage, Detect):  # so that the weights need no other file
                inlined = {key: each.description for key, each in stage.detectors.items()}
                self.description["stages"][name] |= inlined
        if not isinstance(self.stack[-1], Detect):
            raise UsageError("a receiver's last stage gives the LLRs, so its family is Detect")
        fallback = as_list(self.description.get("fallback") or [])
        self._fallback = [check_choice("fallback", name, _CLASSICAL) for name in fallback]
        self.backend = backend
        self.eval()

    @property
    def backend(self) -> str:
        return self._detect_layers[0].backend

    @backend.setter
    def backend(self, backend: str) -> None:
        for layer in self._detect_layers:
            layer.backend = check_choice("backend", backend, BACKENDS)

    def forward(
        self,
        y: Complex[Tensor, "*batch S F N"],
        layout: SlotLayout,
        n0: Float[Tensor, "*#batch"] | float | None = None,
        *,
        covariance: Complex[Tensor, "*#batch M N N"] | None = None,
        genie: Any = None,
        soft_bits: list[Tensor | None] | None = None,
    ) -> Reception:
        """Receive slots, a few at a time. NumPy arrays are accepted.

        Args:
            n0: the complex noise variance at one antenna, in the units of `y`. Left out, it is
                estimated. A receiver that begins with a `Survey` takes it as a hint.
            covariance: each stream's spatial covariance, as `select_beams` takes it, in any units.
            genie: a `SlotLink`'s batch, for the yardsticks `true_search` and `lmmse_search`.
            soft_bits: how `decode` hands earlier transmissions to a decoder inside.
        """
        call = SlotCall.of(y, layout, n0, covariance, genie)._replace(soft_bits=soft_bits)

        def last_belief(part: Part) -> tuple[Slot, SlotBelief]:
            # A deque keeps the last readout alone, where a list would keep every belief.
            last = deque(self._readouts(call, part), 1)[0]
            return last.slot, last.state

        def received(piece: slice) -> list[tuple[Slot, SlotBelief]]:
            with full_precision(call.y.device), using_backend(self.backend):
                return in_groups(last_belief, piece, len(call.y))

        pieces = by_piece(received, call.y, layout, call.y.shape[-1], self)
        return with_fallbacks(
            Reception(call, chain.from_iterable(pieces)), self._plainer(call.y.device)
        )

    def decode(
        self,
        y: Complex[Tensor, "*batch S F N"],
        pusch: Pusch,
        n0: Float[Tensor, "*#batch"] | float | None = None,
        *,
        earlier: Decoded | Sequence[Block | None] | None = None,
    ) -> Decoded:
        """The transport blocks of 5G slots: `.bits` for each user, and `.crc` as `[..., users]`.

        Args:
            y: the grids of the allocation.
            earlier: what an earlier transmission of the same blocks gave, to be combined with this
                one. Where only some users retransmit, it is a list with one of that result's
                `.blocks`, or None, for each user.

        >>> pusch, receiver = ubp.Pusch(prbs=4, mcs=14), ubp.load_receiver("layered_turbo")
        >>> bits = [torch.rand(pusch.block_bits) < 0.5]
        >>> out = None
        >>> for rv in (0, 2):
        ...     x = (own := pusch.retransmission(rv=rv)).transmit(bits)
        ...     out = receiver.decode(x + 0.6 * torch.randn_like(x), own, earlier=out)
        ...     print(out.crc.tolist(), torch.equal(out.bits[0], bits[0]))
        [False] False
        [True] True
        """
        return decode(self, y, pusch, n0, earlier)

    def blocks_of(self, reception: Reception) -> list[Block]:
        """How `decode` goes on from what this returned for a `Pusch`'s layout."""
        with using_backend(self.backend):
            return blocks_of(reception, self._plainer(reception.llr.device))

    def trace(
        self,
        y: Any,
        layout: SlotLayout,
        n0: Any = None,
        *,
        covariance: Any = None,
        genie: Any = None,
    ) -> list[SlotReadout]:
        """What the receiver believes after each layer.

        >>> batch = ubp.SlotLink(ubp.OneRing(16, 4), flat={}).draw(2, snr_db=0)
        >>> readouts = ubp.load_receiver("layered_joint").trace(batch.y, batch.layout)
        >>> errors = [float((each.h.detach() - batch.h).abs().square().mean()) for each in readouts]
        >>> errors[-1] < errors[0] / 10
        True
        """
        call = SlotCall.of(y, layout, n0, covariance, genie)
        with full_precision(call.y.device), using_backend(self.backend):
            groups = in_groups(lambda part: [*self._readouts(call, part)], slice(None), len(call.y))
        return [SlotReadout(call, own) for own in zip(*groups, strict=True)]

    def for_modulation(self, constellation: Constellation) -> Self:
        return self

    def _plainer(self, device: torch.device) -> list["Receiver"]:
        return [_classical(name, self.backend, device) for name in self._fallback]

    @property
    def _detect_layers(self) -> list[DetectLayer]:
        return [layer for layer in self.layers if isinstance(layer, DetectLayer)]

    def _readouts(self, call: SlotCall, part: Part) -> Iterator[GroupReadout]:
        slot = scaled_slot(call, torch.complex128 if self.is_double else torch.complex64, part)
        slot = self.stack[0].front_end(slot)
        if call.n0 is None and not self.stack[0].finds_n0:
            slot = replace(slot, n0=estimated_n0(slot))
        belief, stack = SlotBelief.at_first(slot), self.stack
        for place, stage in enumerate(stack):
            ahead = next(each for each in stack[place:] if isinstance(each, Detect))
            prepared = stage.prepare(belief, slot)
            for state in stage(belief, prepared):
                if not isinstance(state, SlotBelief):
                    raise UsageError(
                        f"a layer of {type(stage).__name__} must return a SlotBelief, as "
                        f"dataclasses.replace(belief, h=...) does, not a {type(state).__name__}"
                    )
                yield (readout := GroupReadout(slot, stage, state, prepared, ahead))
            pair = tuple(map(type, stack[place : place + 2]))
            belief = state if pair in _WITHOUT_H or len(pair) == 1 else readout.belief


@lru_cache(maxsize=16)
def _classical(name: str, backend: str, device: torch.device) -> Receiver:
    with torch.inference_mode(False):
        return Receiver(describe({"preset": name}, Receiver.kind), backend).to(device)
