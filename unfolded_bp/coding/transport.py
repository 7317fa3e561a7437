"""Sending and decoding the transport blocks of Sionna's `TBEncoder`: one for each user and slot."""

from typing import Any

import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import pad

from unfolded_bp.coding.decoder import Decoder

Llrs = Float[Tensor, "D T M bits"]


class TransportBlocks:
    """The scrambling, interleaving and segmentation are the encoder's, undone by its tables."""

    def __init__(self, encoder: Any, decoder: str) -> None:
        self.encoder, self.decoder = encoder, Decoder(encoder.ldpc_encoder, decoder)
        zeros = torch.zeros(1, encoder.num_tx, encoder.n, device=encoder.device)
        self._signs = 1 - 2 * encoder.scrambler(zeros.float())
        self._order = encoder.output_perm_inv

    def encode(
        self, message: Bool[Tensor, "D users longest"], elements: int, bits: int
    ) -> Bool[Tensor, "D T M bits"]:
        return by_element(self.encoder(message[..., : self.encoder.k].float()), elements, bits) > 0

    def decode(
        self, llr: Llrs, iterations: int
    ) -> tuple[Bool[Tensor, "D users K"], Bool[Tensor, "D users"]]:
        """The messages, and whether each passes its CRC."""
        encoder, words = self.encoder, self._words(llr)
        bits, check = self.decoder.message(words, iterations), encoder.cb_crc_encoder
        bits = (bits if check is None else bits[..., : -check.crc_length]).flatten(2)
        message = bits[..., : encoder.tb_size]
        passes = ((encoder.tb_crc_encoder(message.float()) > 0) == bits).all(-1)
        # Where nothing was heard, the decoder gives zeros, and their CRC is zero too.
        if not (has_ones := bits.any(-1)).all():
            passes &= has_ones | ((words < 0).sum(-1) > encoder.ldpc_encoder.k).all(-1)
        return pad(message, (0, encoder.k - encoder.tb_size)), passes

    def extrinsic(self, llr: Llrs, iterations: int) -> Llrs:
        added = self.decoder.extrinsic(self._words(llr), iterations).flatten(2)
        sent = torch.empty_like(added).index_copy(2, self._order, added)[..., : self.encoder.n]
        return by_element(sent * self._signs, llr.shape[1], llr.shape[3])

    def _words(self, llr: Llrs) -> Float[Tensor, "D users blocks n"]:
        """Code blocks that are shorter than the longest end in erasures."""
        by_user = llr.unflatten(2, (self.encoder.num_tx, -1)).transpose(1, 2).flatten(2)
        padded = pad(by_user * self._signs, (0, len(self._order) - self.encoder.n))
        return padded.index_select(2, self._order).unflatten(2, (self.encoder.num_cbs, -1))


def by_element(words: Float[Tensor, "D users n"], elements: int, bits: int) -> Llrs:
    """A user's symbols go through its layers first, and then through the elements."""
    return words.unflatten(2, (elements, -1, bits)).transpose(1, 2).flatten(2, 3)
