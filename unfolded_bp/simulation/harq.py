"""Hybrid ARQ: wrong blocks are sent again, and the receiver combines what it has of them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import torch
from jaxtyping import Int
from torch import Tensor

from unfolded_bp.errors import UsageError
from unfolded_bp.nr.code import Block, Earlier, SlotCode
from unfolded_bp.simulation.protocols import Answer
from unfolded_bp.simulation.pusch import PuschSlots, messages_of


def with_retransmissions(
    first: Answer, receive: Callable[[Any], Answer], batch: Any, sent: PuschSlots
) -> tuple[Answer, Int[Tensor, "D users"]]:
    """The first answer with each block's last message, and the transmissions that each took.

    All users of a slot send in each of its retransmissions. Nothing is kept of a block that has
    arrived, so its user is as unknown to the receiver as one with new data would be.
    """
    device, truth = batch.y.device, batch.message
    taken = torch.ones_like(truth[..., 0], dtype=torch.int64)
    if first.message is not None:
        if sent.transmissions > 1:
            raise UsageError(
                "Sionna's receiver combines no transmissions: set link.transmissions=1"
            )
        return first, taken
    blocks = _blocks(first, sent.pusch.on(device).code)
    message, seconds = messages_of(blocks), first.seconds
    slots, is_counted = torch.arange(len(truth), device=device), batch.counted.message.any(-1)
    for number in range(1, sent.transmissions):
        is_wrong = (message[slots] != truth[slots]).any(-1)
        if not (goes_on := (is_wrong & is_counted).any(1)).any():
            break
        slots, is_wrong = slots[goes_on], is_wrong[goes_on]
        soft_bits = [
            each.soft_bits[goes_on] * is_wrong[:, user, None, None]
            for user, each in enumerate(blocks)
        ]
        again = replace(batch.retransmission(number).only(slots), soft_bits=soft_bits)
        answer = receive(again)
        blocks, seconds = _blocks(answer, again.layout.code, soft_bits), seconds + answer.seconds
        message[slots] = messages_of(blocks).where(is_wrong[..., None], message[slots])
        taken[slots] += is_wrong
    return first._replace(seconds=seconds, message=message), taken


def _blocks(answer: Answer, code: SlotCode, earlier: Earlier = None) -> list[Block]:
    return answer.blocks() if answer.blocks else code.decode(answer.llr, earlier)
