"""From received slots to their transport blocks, with soft combining."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor

from unfolded_bp.errors import UsageError
from unfolded_bp.nr.code import Block
from unfolded_bp.nr.pusch import Pusch
from unfolded_bp.nr.uplink import Uplink
from unfolded_bp.receivers.inputs import SlotCall
from unfolded_bp.receivers.pieces import by_piece, is_stateless
from unfolded_bp.receivers.reception import Reception


@dataclass(frozen=True)
class Decoded:
    """What `Receiver.decode` returns, with the leading axes of `y`.

    Attributes:
        blocks: for each user, all that a retransmission goes on from.
    """

    blocks: list[Block]

    @property
    def bits(self) -> list[Bool[Tensor, "*batch K"]]:
        """Each user's transport block, whether or not it passes its CRC."""
        return [each.bits for each in self.blocks]

    @property
    def crc(self) -> Bool[Tensor, "*batch users"]:
        """Whether it does."""
        return torch.stack([each.crc for each in self.blocks], -1)


def decode(receiver: Any, y: Any, pusch: Pusch, n0: Any, earlier: Any) -> Decoded:
    """`Receiver.decode`. Each piece is decoded in its thread, so no batch's LLRs are held whole."""
    if not isinstance(pusch, Pusch):
        raise UsageError(f"decode's second argument is a Pusch, not a {type(pusch).__name__}")
    before = _by_user(earlier, len(pusch.grants))
    pairs = zip(pusch.grants, before, strict=True)
    grants = tuple(grant if own is None else grant.resending(own.code) for grant, own in pairs)
    uplink = pusch.on(y.device if isinstance(y, Tensor) else "cpu", grants)
    call = SlotCall.of(y, uplink.layout, n0)
    if odd := [own.crc.shape for own in before if own is not None and own.crc.shape != call.batch]:
        raise UsageError(
            f"the shapes do not fit: y has the leading axes {list(call.batch)}, and earlier has "
            f"{list(odd[0])}"
        )

    def in_a_row(tensor: Tensor) -> Tensor:
        return tensor.reshape(len(call.y), *tensor.shape[len(call.batch) :]).to(call.y.device)

    before = [own and own.mapped(in_a_row) for own in before]

    def decoded(part: slice) -> list[Block]:
        own = [each and each.mapped(lambda tensor: tensor[part]) for each in before]
        noise = None if call.n0 is None else call.n0[part]
        with without_gradients(receiver):
            return received_blocks(receiver, call.y[part], uplink, noise, own)[1]

    def joined(parts: Sequence[Block]) -> Block:
        codes, *tensors = zip(*parts, strict=True)
        return Block(codes[0], *(call.shaped(torch.cat(each)) for each in tensors))

    with torch.no_grad():
        pieces = list(by_piece(decoded, call.y, uplink.layout, call.y.shape[-1], receiver))
    return Decoded([joined(parts) for parts in zip(*pieces, strict=True)])


def received_blocks(
    receiver: Any,
    y: Complex[Tensor, "D S F N"],
    uplink: Uplink,
    n0: Float[Tensor, " D"] | float | None,
    earlier: Sequence[Block | None],
) -> tuple[Reception, list[Block]]:
    """One piece. The earlier soft bits enter the decoder, and also one inside the receiver."""
    soft_bits = [each and each.soft_bits for each in earlier] if any(earlier) else None
    reception = receiver(y, uplink.layout, n0, soft_bits=soft_bits)
    blocks = receiver.blocks_of(reception)
    return reception, [new.after(old) for new, old in zip(blocks, earlier, strict=True)]


def without_gradients(receiver: Any) -> AbstractContextManager[Any]:
    """Inference mode makes small operations quicker, but a hook might keep a tensor to train on."""
    mode: Callable[[], Any] = torch.inference_mode if is_stateless(receiver) else torch.no_grad
    context: AbstractContextManager[Any] = mode()
    return context


def _by_user(earlier: Any, users: int) -> list[Block | None]:
    given = earlier.blocks if isinstance(earlier, Decoded) else earlier
    given = [None] * users if given is None else given
    if not isinstance(given, list | tuple) or not all(isinstance(e, Block | None) for e in given):
        raise UsageError(
            "earlier is what decode returned, or for each user one of its blocks or None"
        )
    if len(given) != users:
        raise UsageError(f"earlier has {len(given)} users, and this slot has {users}")
    return list(given)
