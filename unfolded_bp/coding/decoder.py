"""Decoding a 5G LDPC code: by Sionna's decoder, or by the fused kernel."""

import math
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from jaxtyping import Float
from torch import Tensor

from unfolded_bp.coding.graph import LdpcCode
from unfolded_bp.tools import extras
from unfolded_bp.tools.backend import try_kernels

DECODERS, USUAL_ITERATIONS = ("sionna", "fused"), 20
LARGEST_LLR = 20.0  # both limit their input and their messages to this
_PASSES_AN_ITERATION = 0.55  # a layered schedule then does as well as a flooding one
_CACHED_BITS = 2**15  # on a CPU, more messages than these words' leave the cache
Buffer = Float[Tensor, "*words n"]  # the LLRs of a code's first n buffer bits


class Decoder(NamedTuple):
    """Belief propagation. It passes on no gradient.

    `iterations` are those of a flooding schedule. Where the kernel cannot run, as on a GPU,
    `fused` is Sionna's decoder too.
    """

    code: LdpcCode
    kind: str

    def message(self, llr: Buffer, iterations: int) -> Float[Tensor, "*words K"]:
        """The posterior LLRs of the message."""
        return self._posterior(llr, iterations, np.arange(self.code.message_bits))

    def extrinsic(self, llr: Buffer, iterations: int) -> Buffer:
        """What the code adds to each bit's LLR."""
        return self.both(llr, iterations)[1]

    def both(self, llr: Buffer, iterations: int) -> tuple[Float[Tensor, "*words K"], Buffer]:
        """`message` and `extrinsic`, from one decoding."""
        limited, size = (
            llr.detach().float().clamp(-LARGEST_LLR, LARGEST_LLR),
            self.code.message_bits,
        )
        wanted = np.concatenate((np.arange(size), self.code.places(llr.shape[-1])))
        found = self._posterior(limited, iterations, wanted)
        return found[..., :size], found[..., size:] - limited

    @torch.no_grad()
    def _posterior(self, llr: Buffer, iterations: int, wanted: np.ndarray) -> Tensor:
        """Of the codeword's bits `wanted`."""
        words, found = llr.detach().float().flatten(0, -2), None
        if self.kind == "fused" and llr.is_cpu:
            found = try_kernels(lambda: self._by_kernel(words, iterations, wanted))
        if found is None:
            found = self._by_sionna(words, iterations)[:, torch.from_numpy(wanted)]
        return found.unflatten(0, llr.shape[:-1])

    def _by_kernel(self, words: Buffer, iterations: int, wanted: np.ndarray) -> Tensor:
        from unfolded_bp.kernels.ldpc import decode

        code, count = self.code, words.shape[1]
        graph, sent = _graph(code, code.columns(count)), code.places(count)
        passes = math.ceil(round(_PASSES_AN_ITERATION * iterations, 6))
        return torch.from_numpy(decode(words.contiguous().numpy(), graph, sent, wanted, passes))

    def _by_sionna(self, words: Buffer, iterations: int) -> Float[Tensor, "words codeword"]:
        code, count = self.code, words.shape[1]
        whole = words.new_zeros(len(words), code.columns(count) * code.lifting)
        whole[:, code.fillers.start : code.fillers.stop] = -LARGEST_LLR
        whole[:, torch.from_numpy(code.places(count))] = words
        decoder = _reference(code._replace(message_bits=0), code.columns(count), str(words.device))
        size = max(1, _CACHED_BITS // count if words.is_cpu else len(words))
        return torch.cat([decoder(each, num_iter=iterations) for each in whole.split(size)])


@lru_cache(maxsize=32)
def _graph(code: LdpcCode, columns: int) -> Any:
    from unfolded_bp.kernels.ldpc import graph_of

    return graph_of(*code.edges(columns), code.lifting, code.fillers)


@lru_cache(maxsize=8)
def _reference(code: LdpcCode, columns: int, device: str) -> Any:
    """It serves every message's length, since the fillers are given to it as LLRs."""
    with torch.inference_mode(False):
        return extras.sionna("phy.fec.ldpc", "a code").LDPCBPDecoder(
            code.checks(columns), "boxplus", hard_out=False, precision="single", device=device
        )
