"""Sionna's 5G LDPC code, one codeword for each user and channel."""

from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from unfolded_bp import extras
from unfolded_bp.errors import UsageError, check_integer, check_number, warn

_LARGEST_LLR = 20.0  # the decoder limits its input and output to this
_HIGHEST_RATE, _LONGEST_ON_BASE_GRAPH_2 = 0.95, 3824
_USUAL_ITERATIONS = 20
_TYPED_RATE = 5e-4  # 0.333 means a third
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
    iterations: int = _USUAL_ITERATIONS
    outer_iterations: int = 1

    def __post_init__(self) -> None:
        check_number("code.rate", self.rate, 0, 1)
        for name in ("length", "iterations", "outer_iterations"):
            object.__setattr__(self, name, check_integer(f"code.{name}", getattr(self, name)))

    @property
    def message_length(self) -> int:
        """The nearest whole number of bits that leaves the rate on its side of 5G's limits."""
        bits = round(self.rate * self.length)
        if self.rate <= _HIGHEST_RATE < bits / self.length:
            return bits - 1
        least = 1 / 5 if bits <= _LONGEST_ON_BASE_GRAPH_2 else 1 / 3
        return bits + (bits / self.length < least <= self.rate + _TYPED_RATE)

    def encode(self, message: Bits, bits_per_symbol: int) -> Bool[Tensor, "D T M bits"]:
        encoder = _blocks(self, bits_per_symbol, str(message.device))[0]
        return _by_vector(encoder(message.to(torch.float32)).bool(), bits_per_symbol)

    def decode(self, llr: Llrs) -> Bits:
        return _run(_blocks(self, llr.shape[-1], str(llr.device))[1], llr).bool()

    def extrinsic(self, llr: Llrs) -> Llrs:
        """What the decoder adds to each bit's LLR."""
        soft = _blocks(self, llr.shape[-1], str(llr.device))[2]
        limited = llr.clamp(-_LARGEST_LLR, _LARGEST_LLR)
        return _by_vector(_run(soft, limited), llr.shape[-1]) - limited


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
    hard, name = ldpc.LDPC5GDecoder(encoder, **options), f"rate {code.rate}, length {code.length}"
    if not _decodes_without_noise(encoder, hard):
        fault = (
            f"the 5G code of {name} fails even without noise, since {code.iterations} iterations "
            "do not recover its punctured bits: raise code.iterations, or lower code.rate"
        )
        usual = options | {"num_iter": max(code.iterations, _USUAL_ITERATIONS)}
        if not _decodes_without_noise(encoder, ldpc.LDPC5GDecoder(encoder, **usual)):
            raise UsageError(fault)
        warn(fault)  # a decoder that is cut short may be what is studied
    return encoder, hard, soft


def _decodes_without_noise(encoder: Any, decoder: Any) -> bool:
    """A bit of which nothing is known is decoded as one value, so both values are sent."""
    message = torch.arange(2.0, dtype=torch.float32, device=encoder.device)
    message = message[:, None].repeat(1, encoder.k)
    return bool((decoder(_LARGEST_LLR * (2 * encoder(message) - 1)) == message).all())


def _run(decoder: Any, llr: Llrs) -> Tensor:
    by_drop = llr.transpose(1, 2).flatten(2).float()
    # On a CPU, one drop's messages stay in the cache and a whole batch's do not.
    pieces = by_drop.split(1 if llr.is_cpu else len(llr))
    return torch.cat([decoder(piece) for piece in pieces])


def _by_vector(codewords: Tensor, bits_per_symbol: int) -> Tensor:
    return codewords.unflatten(-1, (-1, bits_per_symbol)).transpose(1, 2)
