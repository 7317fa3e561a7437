"""Decoding one of Sionna's 5G LDPC codes: by Sionna's decoder, or by the fused kernel."""

import math
from functools import cached_property
from typing import Any

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor

from unfolded_bp.tools import extras
from unfolded_bp.tools.backend import try_kernels

DECODERS, USUAL_ITERATIONS = ("sionna", "fused"), 20
LARGEST_LLR = 20.0  # both limit their input and output to this
_PASSES_AN_ITERATION = 0.55  # a layered schedule then does as well as a flooding one
_CACHED_BITS = 2**15  # on a CPU, more messages than these words' leave the cache


class Decoder:
    """Belief propagation for the words of an `LDPC5GEncoder`. It passes on no gradient.

    `iterations` are those of a flooding schedule. Where the kernel cannot run, as on a GPU,
    `fused` is Sionna's decoder too.
    """

    def __init__(self, encoder: Any, kind: str) -> None:
        self.encoder, self.kind = encoder, kind
        self._references: dict[bool, Any] = {}

    @torch.no_grad()
    def message(self, llr: Float[Tensor, "*words n"], iterations: int) -> Bool[Tensor, "*words k"]:
        return self._posterior(llr.float(), iterations, of_message=True) > 0

    @torch.no_grad()
    def extrinsic(self, llr: Float[Tensor, "*words n"], iterations: int) -> Float[Tensor, "..."]:
        """What the code adds to each bit's LLR."""
        limited = llr.float().clamp(-LARGEST_LLR, LARGEST_LLR)
        return self._posterior(limited, iterations, of_message=False) - limited

    def _posterior(self, llr: Tensor, iterations: int, of_message: bool) -> Tensor:
        words, found = llr.flatten(0, -2), None
        if self.kind == "fused" and llr.is_cpu:
            found = try_kernels(lambda: self._by_kernel(words, iterations, of_message))
        if found is None:
            size = max(1, _CACHED_BITS // self.encoder.n if llr.is_cpu else len(words))
            decoder = self._reference(of_message)
            found = torch.cat([decoder(each, num_iter=iterations) for each in words.split(size)])
        return found.unflatten(0, llr.shape[:-1])

    def _reference(self, of_message: bool) -> Any:
        if of_message not in self._references:
            self._references[of_message] = extras.sionna("phy.fec.ldpc", "a code").LDPC5GDecoder(
                self.encoder,
                cn_update="boxplus",
                hard_out=False,
                return_infobits=of_message,
                device=self.encoder.device,
            )
        return self._references[of_message]

    def _by_kernel(self, words: Tensor, iterations: int, of_message: bool) -> Tensor:
        from unfolded_bp.kernels.ldpc import decode

        graph, sent = self._graph
        wanted = np.arange(self.encoder.k) if of_message else sent
        passes = math.ceil(round(_PASSES_AN_ITERATION * iterations, 6))
        return torch.from_numpy(decode(words.contiguous().numpy(), graph, sent, wanted, passes))

    @cached_property
    def _graph(self) -> tuple[Any, np.ndarray]:
        """The checks that a bit which is sent takes part in, and the numbers of those bits."""
        from unfolded_bp.kernels.ldpc import graph_of

        code, z = self.encoder, self.encoder.z
        fillers = range(code.k, code.k_ldpc)
        sent = np.setdiff1d(np.arange(2 * z, code.n_ldpc), fillers)[: code.n]
        length = z * max(sent[-1] // z + 1, code.k_ldpc // z + 4)  # four rows form the code's core
        if code.num_bits_per_symbol is not None:
            sent = sent[code.out_int.numpy()]
        return graph_of(code.pcm[: length - code.k_ldpc, :length], z, fillers), sent
