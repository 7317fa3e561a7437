"""The LDPC codes of TS 38.212, 5.3.2: a base graph, lifted, and its encoder."""

from functools import cache, reduce
from operator import xor
from typing import NamedTuple

import numpy as np
import scipy.sparse
import torch
from jaxtyping import Bool
from torch import Tensor
from torch.nn.functional import pad

from unfolded_bp.tools.internals import base_graph_table

# Table 5.3.2-1: each lifting size, and the number of its set.
_SETS = {
    odd << doublings: index
    for index, odd in enumerate((2, 3, 5, 7, 9, 11, 13, 15))
    for doublings in range(8)
    if odd << doublings <= 384
}
_MESSAGE_COLUMNS, _COLUMNS = {1: 22, 2: 10}, {1: 68, 2: 52}
LONGEST = {1: 8448, 2: 3840}  # K_cb, the most bits in a code block's message
LOWEST_RATE, HIGHEST_RATE = {1: 1 / 3, 2: 1 / 5}, 0.95  # without repetition; that can be decoded
_CORE = 4  # rows, which share their parity bits


class Edges(NamedTuple):
    """Row after row. Check i of a row reads bit (i + shift) mod Z of each of its columns."""

    rows: np.ndarray
    columns: np.ndarray
    shifts: np.ndarray


class LdpcCode(NamedTuple):
    """The code of one code block.

    Its *buffer* is the codeword without the first 2 Z bits, which are never sent, and without the
    filler bits. Encoder and decoder work on as many of the buffer's first bits as were sent.
    """

    base_graph: int
    lifting: int  # Z
    message_bits: int  # K', so with any CRCs and without fillers

    @classmethod
    def of(cls, base_graph: int, message_bits: int) -> "LdpcCode":
        """With the smallest lifting size that holds the message (5.2.2)."""
        columns = _MESSAGE_COLUMNS[base_graph]
        if base_graph == 2 and message_bits <= 640:
            columns = 9 if message_bits > 560 else 8 if message_bits > 192 else 6
        return cls(base_graph, min(z for z in _SETS if columns * z >= message_bits), message_bits)

    @property
    def fillers(self) -> range:
        """The codeword's bits that are known to be 0."""
        return range(self.message_bits, _MESSAGE_COLUMNS[self.base_graph] * self.lifting)

    @property
    def length(self) -> int:
        """N: the codeword without its first 2 Z bits."""
        return (_COLUMNS[self.base_graph] - 2) * self.lifting

    def places(self, count: int) -> np.ndarray:
        """Where the buffer's first `count` bits lie in the codeword."""
        places = np.arange(2 * self.lifting, 2 * self.lifting + count)
        return places + len(self.fillers) * (places >= self.message_bits)

    def columns(self, count: int) -> int:
        """The base graph's columns that those bits need. The checks of the others say nothing."""
        reached = 2 + -(-(count + len(self.fillers)) // self.lifting)
        return max(reached, _MESSAGE_COLUMNS[self.base_graph] + _CORE)

    def edges(self, columns: int) -> Edges:
        """Those of the checks on the first `columns` columns."""
        table = _table(self.base_graph)
        own = table[table[:, 0] < columns - _MESSAGE_COLUMNS[self.base_graph]]
        return Edges(own[:, 0], own[:, 1], own[:, 2 + _SETS[self.lifting]] % self.lifting)

    def checks(self, columns: int) -> scipy.sparse.csr_matrix:
        """The same as a parity-check matrix."""
        z, bit = self.lifting, np.arange(self.lifting)
        row, column, shift = (each[:, None] for each in self.edges(columns))
        entries = (z * row + bit).ravel(), (z * column + (bit + shift) % z).ravel()
        return scipy.sparse.csr_matrix((np.ones(len(entries[0])), entries))

    def encode(self, message: Bool[Tensor, "*words K"], count: int) -> Bool[Tensor, "*words count"]:
        """The buffer's first `count` bits."""
        z, edges = self.lifting, self.edges(self.columns(count))
        word = list(pad(message, (0, len(self.fillers))).split(z, -1))

        def parity(is_own: np.ndarray) -> Tensor:
            """The sum over these edges, as far as their columns are known."""
            is_own = is_own & (edges.columns < len(word))
            pairs = zip(edges.columns[is_own].tolist(), edges.shifts[is_own].tolist(), strict=True)
            return reduce(xor, (word[column].roll(-shift, -1) for column, shift in pairs))

        # In the sum of the core's rows all parity bits cancel, but for one shift of the first.
        is_core = edges.rows < _CORE
        shift = reduce(xor, edges.shifts[is_core & (edges.columns == len(word))].tolist())
        word.append(parity(is_core).roll(shift, -1))
        for row in (*range(_CORE - 1), *range(_CORE, edges.rows[-1] + 1)):
            word.append(parity(edges.rows == row))
        parities = word[_MESSAGE_COLUMNS[self.base_graph] :]
        return torch.cat((message[..., 2 * z :], *parities), -1)[..., :count]


def base_graph_for(bits: int, rate: float) -> int:
    """TS 38.212, 6.2.2, for a transport block without its CRC and the rate of its MCS."""
    return 2 if bits <= 292 or (bits <= 3824 and rate <= 0.67) or rate <= 0.25 else 1


@cache
def _table(base_graph: int) -> np.ndarray:
    """For each edge: its row, its column, and its shift in each of the eight sets."""
    table = np.genfromtxt(base_graph_table(base_graph), delimiter=";", skip_header=2)
    table[:, 0] = np.fmax.accumulate(table[:, 0])  # a row's number stands in its first line alone
    return table.astype(np.int64)
