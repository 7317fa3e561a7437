"""Sionna's 5G LDPC code, one codeword for each user and channel."""

import torch
from jaxtyping import Bool, Float
from torch import Tensor

from unfolded_bp import extras
from unfolded_bp.errors import UsageError, number, whole


class Ldpc:
    """An encoder with the 5G bit interleaver, and its belief-propagation decoder.

    Args:
        rate: information bits over `length`.
        length: coded bits in a codeword.
        iterations: of the decoder.
    """

    def __init__(
        self, bits_per_symbol: int, device: str, rate: float, length: int, iterations: int
    ) -> None:
        ldpc = extras.sionna("phy.fec.ldpc", "a coded link")
        self.length, self.bits_per_symbol = whole("code.length", length), bits_per_symbol
        self.message_length = round(number("code.rate", rate, 0, 1) * self.length)
        if self.length % bits_per_symbol:
            raise UsageError(f"code.length must be a multiple of {bits_per_symbol} bits a symbol")
        iterations = whole("code.iterations", iterations)
        try:
            self._encoder = ldpc.LDPC5GEncoder(
                self.message_length, self.length, bits_per_symbol, device=device
            )
        except ValueError as error:
            raise UsageError(f"no 5G code has rate {rate} and length {length}: {error}") from None
        self._decoder = ldpc.LDPC5GDecoder(
            self._encoder, cn_update="boxplus", num_iter=iterations, device=device
        )

    def encode(self, message: Bool[Tensor, "D M K"]) -> Bool[Tensor, "D T M bits"]:
        codewords = self._encoder(message.to(torch.float32)).bool()
        return codewords.unflatten(-1, (-1, self.bits_per_symbol)).transpose(1, 2)

    def decode(self, llr: Float[Tensor, "D T M bits"]) -> Bool[Tensor, "D M K"]:
        by_drop = llr.transpose(1, 2).flatten(2)
        # On a CPU, one drop's messages stay in the cache and a whole batch's do not.
        pieces = by_drop.split(1 if llr.is_cpu else len(llr))
        return torch.cat([self._decoder(piece) for piece in pieces]).bool()
