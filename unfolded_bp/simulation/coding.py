"""Sionna's 5G LDPC code, one codeword for each user and channel."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from unfolded_bp import extras
from unfolded_bp.errors import UsageError, check_integer, check_number

_LARGEST_LLR = 20.0  # the decoder limits its input and output to this
Bits = Bool[Tensor, "D M K"]
Llrs = Float[Tensor, "D T M bits"]


@dataclass(frozen=True)
class Ldpc:
    """An encoder with the 5G bit interleaver, and its belief-propagation decoder.

    Attributes:
        rate: information bits over `length`.
        length: coded bits in a codeword.
        iterations: of the decoder, which starts afresh in each pass.
        outer_iterations: passes between detector and decoder.
    """

    rate: float
    length: int = 576
    iterations: int = 20
    outer_iterations: int = 1

    def __post_init__(self) -> None:
        check_number("code.rate", self.rate, 0, 1)
        for name in ("length", "iterations", "outer_iterations"):
            object.__setattr__(self, name, check_integer(f"code.{name}", getattr(self, name)))

    @property
    def message_length(self) -> int:
        return round(self.rate * self.length)

    def encode(self, message: Bits, bits_per_symbol: int) -> Bool[Tensor, "D T M bits"]:
        encoder = _blocks(self, bits_per_symbol, str(message.device))[0]
        return _by_vector(encoder(message.to(torch.float32)).bool(), bits_per_symbol)

    def decode(self, llr: Llrs, detect_again: Callable[[Llrs], Llrs]) -> Bits:
        """The messages. `detect_again` turns the decoder's extrinsic LLRs into the detector's."""
        _, hard, soft = _blocks(self, llr.shape[-1], str(llr.device))
        for _ in range(self.outer_iterations - 1):
            limited = llr.clamp(-_LARGEST_LLR, _LARGEST_LLR)
            llr = detect_again(_by_vector(_run(soft, limited), llr.shape[-1]) - limited)
        return _run(hard, llr).bool()


@lru_cache(maxsize=8)
def _blocks(code: Ldpc, bits_per_symbol: int, device: str) -> tuple[Any, Any, Any]:
    """The encoder, the decoder to messages, and the decoder to the coded bits' LLRs."""
    ldpc, place = extras.sionna("phy.fec.ldpc", "a coded link"), {"device": device}
    try:
        encoder = ldpc.LDPC5GEncoder(code.message_length, code.length, bits_per_symbol, **place)
    except ValueError as error:
        raise UsageError(
            f"no 5G code has rate {code.rate} and length {code.length}: {error}"
        ) from None
    options = {"cn_update": "boxplus", "num_iter": code.iterations, **place}
    soft = ldpc.LDPC5GDecoder(encoder, hard_out=False, return_infobits=False, **options)
    return encoder, ldpc.LDPC5GDecoder(encoder, **options), soft


def _run(decoder: Any, llr: Llrs) -> Tensor:
    by_drop = llr.transpose(1, 2).flatten(2).float()
    # On a CPU, one drop's messages stay in the cache and a whole batch's do not.
    pieces = by_drop.split(1 if llr.is_cpu else len(llr))
    return torch.cat([decoder(piece) for piece in pieces])


def _by_vector(codewords: Tensor, bits_per_symbol: int) -> Tensor:
    return codewords.unflatten(-1, (-1, bits_per_symbol)).transpose(1, 2)
