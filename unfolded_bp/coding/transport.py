"""Decoding the transport blocks of Sionna's `TBEncoder`: one for each user and slot."""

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

    def decode(self, llr: Llrs, iterations: int) -> Bool[Tensor, "D users K"]:
        bits, check = (
            self.decoder.message(self._words(llr), iterations),
            self.encoder.cb_crc_encoder,
        )
        bits = bits if check is None else bits[..., : -check.crc_length]
        return bits.flatten(2)[..., : self.encoder.k]

    def extrinsic(self, llr: Llrs, iterations: int) -> Llrs:
        added = self.decoder.extrinsic(self._words(llr), iterations).flatten(2)
        sent = torch.empty_like(added).index_copy(2, self._order, added)[..., : self.encoder.n]
        by_user = (sent * self._signs).unflatten(2, (llr.shape[1], -1))
        return by_user.transpose(1, 2).reshape(llr.shape)

    def _words(self, llr: Llrs) -> Float[Tensor, "D users blocks n"]:
        """Code blocks that are shorter than the longest end in erasures."""
        by_user = llr.unflatten(2, (self.encoder.num_tx, -1)).transpose(1, 2).flatten(2)
        padded = pad(by_user * self._signs, (0, len(self._order) - self.encoder.n))
        return padded.index_select(2, self._order).unflatten(2, (self.encoder.num_cbs, -1))
