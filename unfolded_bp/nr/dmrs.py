"""The demodulation reference signal, or pilots: TS 38.211, 6.4.1.1."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Complex

from unfolded_bp.errors import UsageError
from unfolded_bp.nr.gold import gold

# Tables 6.4.1.1.3-3 and -4. By mapping type and DMRS length, and then by the least number of
# allocated symbols: the positions after the first, for one, two and three additional ones.
_ADDITIONAL: dict[tuple[str, int], dict[int, list[tuple[int, ...]]]] = {
    ("A", 1): {
        4: [()],
        8: [(7,)],
        10: [(9,), (6, 9)],
        12: [(9,), (6, 9), (5, 8, 11)],
        13: [(11,), (7, 11), (5, 8, 11)],
    },
    ("B", 1): {
        1: [()],
        5: [(4,)],
        8: [(6,), (3, 6)],
        10: [(8,), (4, 8), (3, 6, 9)],
        12: [(10,), (5, 10), (3, 6, 9)],
    },
    ("A", 2): {4: [()], 10: [(8,)], 13: [(10,)]},
    ("B", 2): {5: [()], 8: [(5,)], 10: [(7,)], 12: [(9,)]},
}


class Dmrs(NamedTuple):
    """The pilots of one user."""

    kind: int  # the configuration type, 1 or 2
    length: int  # the neighbouring symbols of one position
    positions: tuple[int, ...]  # their first symbols, counted in the slot
    cdm_groups: int  # those without data
    ports: tuple[int, ...]  # one for each layer
    identity: int
    scid: int

    @property
    def symbols(self) -> list[int]:
        return [first + step for first in self.positions for step in range(self.length)]

    @property
    def group_of(self) -> np.ndarray:
        """The CDM group of each subcarrier of a resource block."""
        return np.arange(12) // self.kind % (self.kind + 1)

    def is_data(self, symbols: range) -> Bool[np.ndarray, "S 12"]:
        """Within one resource block."""
        return ~np.isin(symbols, self.symbols)[:, None] | (self.group_of >= self.cdm_groups)

    def pilots(self, symbols_before: int, prbs: range) -> Complex[np.ndarray, "P F layers"]:
        """In `symbols`: a = beta w_f(k') w_t(l') r(2n + k').

        Args:
            symbols_before: those of the frame's earlier slots.
            prbs: counted from point A, where the sequence r begins.
        """
        twice, in_a_prb, groups = 2 * self.identity, 12 // (self.kind + 1), self.kind + 1
        seeds = [
            (2**17 * (symbols_before + symbol + 1) * (twice + 1) + twice + self.scid) % 2**31
            for symbol in self.symbols
        ]
        bits = gold(seeds, 2 * in_a_prb * prbs.stop)[:, 2 * in_a_prb * prbs.start :]
        size = math.sqrt(self.cdm_groups / 2)
        r = np.where(bits, -size, size).astype(np.float32).view(np.complex64)
        pilots = np.zeros((len(seeds), 12 * len(prbs), len(self.ports)), np.complex64)
        for layer, port in enumerate(self.ports):
            in_time, in_band = divmod(port, 2 * groups)
            w_t = (-1) ** (in_time * (np.arange(len(seeds)) % self.length))
            w_f = (-1) ** (in_band * np.arange(r.shape[1]) % 2)
            is_own = np.tile(self.group_of == in_band // 2, len(prbs))
            pilots[:, is_own, layer] = w_t[:, None] * w_f * r
        return pilots


def positions(
    mapping_type: str, symbols: tuple[int, int], length: int, additional: int, type_a_position: int
) -> tuple[int, ...]:
    """Where the pilots of an allocation `(first symbol, count)` begin."""
    (first, count), table = symbols, _ADDITIONAL[mapping_type, length]
    own = type_a_position if mapping_type == "A" else 0
    if mapping_type == "A" and first:
        raise UsageError("the first of symbols must be 0 for mapping_type A")
    if count < (least := max(min(table), own + length)):
        raise UsageError(
            f"mapping_type {mapping_type} with these pilots needs {least} symbols, not {count}"
        )
    if additional > (most := 1 if length == 2 else 2 if own == 3 else 3):
        cause = " with dmrs_length=2" if length == 2 else " with dmrs_position=3" * (own == 3)
        raise UsageError(f"dmrs_additional is at most {most}{cause}, not {additional}")
    choices = [(), *table[max(each for each in table if each <= count)]]
    return tuple(first + each for each in (own, *choices[min(additional, len(choices) - 1)]))


def ports_of(kind: int, length: int, cdm_groups: int) -> Sequence[int]:
    """Two in each CDM group, and as many again with a double symbol."""
    return [
        2 * (kind + 1) * half + port for half in range(length) for port in range(2 * cdm_groups)
    ]
