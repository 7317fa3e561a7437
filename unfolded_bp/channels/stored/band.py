"""Which of a sample's matrices fill the symbols and subcarriers of a slot."""

import numpy as np

from unfolded_bp.channels.source import ResourceGrid
from unfolded_bp.channels.stored.archive import Member
from unfolded_bp.errors import UsageError

SUBCARRIERS, SYMBOLS, TIMES = "subcarriers", "symbols", "times"
_STRIDE = 7919  # a prime, so that a sample's later slots lie elsewhere in its band


class Band:
    """A slot takes neighbouring subcarriers, and any axis of symbols from its start.

    Attributes:
        matrices: `[others, 1 or S, subcarriers]` their numbers in a sample.
    """

    def __init__(self, member: Member, grid: ResourceGrid) -> None:
        lengths, self._width = member.axes_in_a_sample, grid.subcarriers
        if SUBCARRIERS not in lengths:
            raise UsageError(
                f"a slot needs a channel for each subcarrier, and {member.path} was read as "
                f"({member.reading}): name the axes `subcarriers` and `samples` in channel.axes, "
                "or use link=pilots"
            )
        if lengths[SUBCARRIERS] < grid.subcarriers:
            raise UsageError(
                f"the slot has {grid.subcarriers} subcarriers and {member.path} only "
                f"{lengths[SUBCARRIERS]}: lower link.prbs"
            )
        over_time = SYMBOLS if SYMBOLS in lengths else TIMES
        self._moves = lengths.get(over_time, 0) >= grid.symbols and (
            over_time == SYMBOLS or lengths[TIMES] == grid.symbols
        )
        if not self._moves and lengths.get(SYMBOLS, 1) > 1:
            raise UsageError(
                f"the slot has {grid.symbols} symbols and {member.path} only {lengths[SYMBOLS]}"
            )
        names, numbers = list(lengths), np.arange(member.sample_shape[0])
        inner = [names.index(name) for name in [over_time] * self._moves + [SUBCARRIERS]]
        numbers = np.moveaxis(numbers.reshape([*lengths.values()]), inner, range(-len(inner), 0))
        symbols = lengths[over_time] if self._moves else 1
        self.matrices = numbers.reshape(-1, symbols, lengths[SUBCARRIERS])[:, : grid.symbols]
        steps = f"its `{over_time}` as OFDM symbols" if self._moves else "no change over time"
        self.note = (
            f"A slot takes {grid.subcarriers} neighbouring subcarriers of {lengths[SUBCARRIERS]}, "
            f"as {grid.spacing_hz / 1e3:g} kHz apart, with {steps}."
        )

    def slot(self, usable: np.ndarray, turn: int) -> np.ndarray:
        """`[1 or S, F]` matrices, given whether each of the sample's is usable."""
        gaps = np.pad((~usable[self.matrices].all(1)).cumsum(1), ((0, 0), (1, 0)))
        places = np.argwhere(gaps[:, self._width :] == gaps[:, : -self._width])
        if not len(places):
            raise UsageError(
                f"a sample has no {self._width} neighbouring subcarriers in which no user is all "
                "zero: lower link.prbs, or give channel.empty=keep"
            )
        other, start = places[turn * _STRIDE % len(places)]
        return self.matrices[other, :, start : start + self._width]
