"""A 5G LDPC code on the flat link, with one codeword for each user and channel."""

from dataclasses import dataclass
from functools import lru_cache

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from unfolded_bp.coding.decoder import DECODERS, LARGEST_LLR, USUAL_ITERATIONS, Decoder
from unfolded_bp.coding.graph import HIGHEST_RATE, LONGEST, LOWEST_RATE, LdpcCode, base_graph_for
from unfolded_bp.errors import UsageError, check_choice, check_integer, check_number, warn

_SHORTEST, _LONGEST_ON_BASE_GRAPH_2 = 12, 3824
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
        if self.rate <= HIGHEST_RATE < bits / self.length:
            return bits - 1
        least = LOWEST_RATE[2 if bits <= _LONGEST_ON_BASE_GRAPH_2 else 1]
        return bits + (bits / self.length < least <= self.rate + _TYPED_RATE)

    def vectors(self, bits_per_symbol: int) -> int:
        """The symbols of a codeword."""
        if self.length % bits_per_symbol:
            raise UsageError(f"code.length must be a multiple of {bits_per_symbol} bits a symbol")
        return self.length // bits_per_symbol

    def encode(self, message: Bits, bits_per_symbol: int) -> Bool[Tensor, "D T M bits"]:
        return _by_vector(_decoder(self).code.encode(message, self.length), bits_per_symbol)

    def decode(self, llr: Llrs) -> Bits:
        return _decoder(self).message(_by_user(llr), self.iterations) > 0

    def extrinsic(self, llr: Llrs, iterations: int | None = None) -> Llrs:
        """What the decoder adds to each bit's LLR."""
        added = _decoder(self).extrinsic(_by_user(llr), iterations or self.iterations)
        return _by_vector(added, llr.shape[-1])


@lru_cache(maxsize=8)
def _decoder(code: Ldpc) -> Decoder:
    bits, name = code.message_length, f"rate {code.rate}"
    graph = base_graph_for(bits, rate := bits / code.length)
    if not (_SHORTEST <= bits <= LONGEST[graph] and LOWEST_RATE[graph] <= rate <= HIGHEST_RATE):
        raise UsageError(
            f"no 5G code has {name} and length {code.length}: a message has {_SHORTEST} to "
            f"{LONGEST[1]} bits, and a rate from 1/5 to {HIGHEST_RATE}, or from 1/3 if it is "
            f"longer than {_LONGEST_ON_BASE_GRAPH_2} bits"
        )
    decoder = Decoder(LdpcCode.of(graph, bits), code.decoder)
    if not _decodes_without_noise(decoder, code.length, code.iterations):
        fault = (
            f"the 5G code of {name}, length {code.length} fails even without noise, since "
            f"{code.iterations} iterations do not recover its punctured bits: raise "
            "code.iterations, or lower code.rate"
        )
        if not _decodes_without_noise(decoder, code.length, max(code.iterations, USUAL_ITERATIONS)):
            raise UsageError(fault)
        warn(fault)  # a decoder that is cut short may be what is studied
    return decoder


def _decodes_without_noise(decoder: Decoder, length: int, iterations: int) -> bool:
    """A bit of which nothing is known is decoded as one value, so both values are sent."""
    message = torch.tensor([[False], [True]], device="cpu").repeat(1, decoder.code.message_bits)
    llr = LARGEST_LLR * (2.0 * decoder.code.encode(message, length) - 1)
    return torch.equal(decoder.message(llr, iterations) > 0, message)


def _by_user(llr: Llrs) -> Float[Tensor, "D M length"]:
    """It undoes the interleaver, which gives the codeword's first bits to the symbols' first."""
    return llr.permute(0, 2, 3, 1).flatten(2)


def _by_vector(codewords: Tensor, bits_per_symbol: int) -> Tensor:
    return codewords.unflatten(-1, (bits_per_symbol, -1)).permute(0, 3, 1, 2).contiguous()
