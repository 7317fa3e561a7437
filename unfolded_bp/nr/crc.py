"""The cyclic redundancy checks of TS 38.212, 5.1, as products of matrices over GF(2)."""

from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from jaxtyping import Bool, Float
from torch import Tensor
from torch.nn.functional import pad

from unfolded_bp.tools.tensors import full_precision

_GROUP = 32  # words that one product reduces to one


class Crc(NamedTuple):
    """Its generator polynomial g has the degree `width`, and a bit for each coefficient."""

    width: int
    polynomial: int

    def attached(self, bits: Bool[Tensor, "*blocks K"]) -> Bool[Tensor, "*blocks K+width"]:
        """The bits a(D), followed by a(D) D^width mod g(D)."""
        return torch.cat((bits, self._remainder(pad(bits, (0, self.width)))), -1)

    def passes(self, bits: Bool[Tensor, "*blocks K"]) -> Bool[Tensor, "*blocks"]:
        return ~self._remainder(bits).any(-1)

    def _remainder(self, bits: Bool[Tensor, "*blocks K"]) -> Bool[Tensor, "*blocks width"]:
        """Each level reduces groups of words to their remainders, until one word is left."""
        words, level, size = bits.float(), 0, _GROUP * self.width
        with full_precision(bits.device):
            while words.shape[-1] != self.width:
                groups = pad(words, (-words.shape[-1] % size, 0)).unflatten(-1, (-1, size))
                words = (groups @ _reduction(self, level, bits.device) % 2).flatten(-2)
                level += 1
        return words > 0


CRC16, CRC24A, CRC24B = Crc(16, 0x11021), Crc(24, 0x1864CFB), Crc(24, 0x1800063)


@cache
def _reduction(crc: Crc, level: int, device: torch.device) -> Float[Tensor, "group*width width"]:
    """Word k from a group's end is multiplied by D^(k width group^level), modulo g."""
    step = np.eye(crc.width, k=-1, dtype=np.int64)  # times D, with the highest power first
    step[0] = [crc.polynomial >> power & 1 for power in reversed(range(crc.width))]
    for exponent in (crc.width, *[_GROUP] * level):
        step = _powers(step, exponent + 1)[-1]
    return torch.from_numpy(np.concatenate(_powers(step, _GROUP)[::-1])).to(device, torch.float32)


def _powers(matrix: np.ndarray, count: int) -> list[np.ndarray]:
    powers = [np.eye(len(matrix), dtype=matrix.dtype)]
    while len(powers) < count:
        powers.append(powers[-1] @ matrix % 2)
    return powers
