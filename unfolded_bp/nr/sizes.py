"""Modulation, code rate and transport block size: TS 38.214, 6.1.4."""

import math
from fractions import Fraction

from unfolded_bp.errors import UsageError

# Tables 5.1.3.1-1 to 5.1.3.1-3: for each number of bits a symbol, its rates times 1024.
_TABLES: dict[int, dict[int, tuple[float, ...]]] = {
    1: {
        2: (120, 157, 193, 251, 308, 379, 449, 526, 602, 679),
        4: (340, 378, 434, 490, 553, 616, 658),
        6: (438, 466, 517, 567, 616, 666, 719, 772, 822, 873, 910, 948),
    },
    2: {
        2: (120, 193, 308, 449, 602),
        4: (378, 434, 490, 553, 616, 658),
        6: (466, 517, 567, 616, 666, 719, 772, 822, 873),
        8: (682.5, 711, 754, 797, 841, 885, 916.5, 948),
    },
    3: {
        2: (30, 40, 50, 64, 78, 99, 120, 157, 193, 251, 308, 379, 449, 526, 602),
        4: (340, 378, 434, 490, 553, 616),
        6: (438, 466, 517, 567, 616, 666, 719, 772),
    },
}
MCS_TABLES = tuple(_TABLES)
# Table 5.1.3.2-1.
_SMALL_BLOCKS = (
    *(*range(24, 192, 8), *range(192, 384, 16), *range(384, 576, 24), *range(576, 769, 32)),
    *(808, 848, 888, 928, 984, 1032, 1064, *range(1128, 1352, 32), *range(1352, 1929, 64)),
    *(*range(2024, 2281, 64), *range(2408, 2857, 64), 2976, 3104, 3240, 3368, 3496, 3624, 3752),
    3824,
)
MOST_COUNTED_ELEMENTS = 156  # of a resource block


def modulation_and_rate(mcs: int, table: int) -> tuple[int, Fraction | None]:
    """A table's last indices, one for each modulation, are for retransmissions and have no rate."""
    entries: list[tuple[int, Fraction | None]] = [
        (bits, Fraction(rate) / 1024) for bits, rates in _TABLES[table].items() for rate in rates
    ]
    entries += [(bits, None) for bits in _TABLES[table]]
    if mcs >= len(entries):
        raise UsageError(f"mcs must be from 0 to {len(entries) - 1}, not {mcs}")
    return entries[mcs]


def block_bits(information_bits: Fraction | int, rate: Fraction) -> int:
    """The transport block size for N_info = N_RE R Q_m layers (5.1.3.2)."""
    if information_bits <= _SMALL_BLOCKS[-1]:
        step = 2 ** max(3, int(information_bits).bit_length() - 7)
        return next(size for size in _SMALL_BLOCKS if size >= information_bits // step * step)
    step = 2 ** (int(information_bits - 24).bit_length() - 6)
    with_crc = max(3840, (information_bits - 24 + step // 2) // step * step) + 24
    if rate <= 0.25:
        blocks = math.ceil(with_crc / 3816)
    else:
        blocks = math.ceil(with_crc / 8424) if with_crc > 8448 else 1
    return 8 * blocks * math.ceil(with_crc / (8 * blocks)) - 24
