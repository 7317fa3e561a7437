"""Sionna's 5G LDPC code, one codeword for each user and channel."""

from dataclasses import dataclass
from functools import lru_cache

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from unfolded_bp.coding.decoder import DECODERS, LARGEST_LLR, USUAL_ITERATIONS, Decoder
from unfolded_bp.errors import UsageError, check_choice, check_integer, check_number, warn
from unfolded_bp.tools import extras

_HIGHEST_RATE, _LONGEST_ON_BASE_GRAPH_2 = 0.95, 3824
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
        decoder: `sionna`, or `fused` for the kernel.
    """

    rate: float
    length: int = 576
    iterations: int = USUAL_ITERATIONS
    outer_iterations: int = 1
    decoder: str = "sionna"

    def __post_init__(self) -> None:
        check_number("code.rate", self.rate, 0, 1)
        check_choice("code.decoder", self.decoder, DECODERS)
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

    def vectors(self, bits_per_symbol: int) -> int:
        """The symbols of a codeword."""
        if self.length % bits_per_symbol:
            raise UsageError(f"code.length must be a multiple of {bits_per_symbol} bits a symbol")
        return self.length // bits_per_symbol

    def encode(self, message: Bits, bits_per_symbol: int) -> Bool[Tensor, "D T M bits"]:
        encoder = _decoder(self, bits_per_symbol, str(message.device)).encoder
        return _by_vector(encoder(message.to(torch.float32)).bool(), bits_per_symbol)

    def decode(self, llr: Llrs) -> Bits:
        decoder = _decoder(self, llr.shape[-1], str(llr.device))
        return decoder.message(_by_user(llr), self.iterations)

    def extrinsic(self, llr: Llrs, iterations: int | None = None) -> Llrs:
        """What the decoder adds to each bit's LLR."""
        decoder = _decoder(self, llr.shape[-1], str(llr.device))
        added = decoder.extrinsic(_by_user(llr), iterations or self.iterations)
        return _by_vector(added, llr.shape[-1])


@lru_cache(maxsize=8)
def _decoder(code: Ldpc, bits_per_symbol: int, device: str) -> Decoder:
    ldpc, name = extras.sionna("phy.fec.ldpc", "a coded link"), f"rate {code.rate}"
    try:
        encoder = ldpc.LDPC5GEncoder(
            code.message_length, code.length, bits_per_symbol, device=device
        )
    except ValueError as error:
        raise UsageError(f"no 5G code has {name} and length {code.length}: {error}") from None
    decoder = Decoder(encoder, code.decoder)
    if not _decodes_without_noise(decoder, code.iterations):
        fault = (
            f"the 5G code of {name}, length {code.length} fails even without noise, since "
            f"{code.iterations} iterations do not recover its punctured bits: raise "
            "code.iterations, or lower code.rate"
        )
        if not _decodes_without_noise(decoder, max(code.iterations, USUAL_ITERATIONS)):
            raise UsageError(fault)
        warn(fault)  # a decoder that is cut short may be what is studied
    return decoder


def _decodes_without_noise(decoder: Decoder, iterations: int) -> bool:
    """A bit of which nothing is known is decoded as one value, so both values are sent."""
    encoder = decoder.encoder
    message = torch.arange(2.0, dtype=torch.float32, device=encoder.device)
    message = message[:, None].repeat(1, encoder.k)
    llr = LARGEST_LLR * (2 * encoder(message) - 1)
    return bool((decoder.message(llr, iterations) == message).all())


def _by_user(llr: Llrs) -> Float[Tensor, "D M length"]:
    return llr.transpose(1, 2).flatten(2)


def _by_vector(codewords: Tensor, bits_per_symbol: int) -> Tensor:
    return codewords.unflatten(-1, (-1, bits_per_symbol)).transpose(1, 2)
