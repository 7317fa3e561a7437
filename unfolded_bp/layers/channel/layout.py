"""What a receiver is told about a slot: where its pilots and its data are."""

from collections.abc import Callable
from functools import cached_property, lru_cache
from typing import Any, TypeVar

import torch
from jaxtyping import Bool, Complex, Int, Shaped
from torch import Tensor

from unfolded_bp.errors import NotFiniteError, UsageError, check_number
from unfolded_bp.layers.channel.windows import Windows
from unfolded_bp.layers.mixture import Mixture
from unfolded_bp.modulation import Constellation
from unfolded_bp.tools.tensors import as_tensor, needs_derivative

Tables = TypeVar("Tables")
_TONES = 3  # a symbol with this many times fewer pilots than the fullest has only tones
_LEAST_SEPARATION = 1e-3  # the share of a pilot's energy that no mix of the others explains


class SlotLayout:
    """S OFDM symbols by F subcarriers, as M streams fill them.

    Args:
        pilots: `[S, F, M]` what each stream sends as pilots, and 0 elsewhere. Data has energy 1.
        is_data: `[S, F]`, or `[S, F, M]` where streams have different allocations.
        bits_per_symbol: 2, 4, 6 or 8, or a list with one of them for each stream.
        subcarrier_spacing_khz: None says that the channel is the same throughout the slot, as in
            the paper. Its value only gives the offsets that are returned their units.
        cyclic_prefix: its mean length, as a share of a symbol's useful part. So does this.
        code: what a receiver with a decoder inside needs. A `SlotLink` fills it in.

    >>> pilots = torch.zeros(14, 12, 2, dtype=torch.complex64)
    >>> pilots[2, 0::2, 0] = pilots[2, 1::2, 1] = 2**0.5
    >>> is_data = (torch.arange(14) != 2)[:, None].expand(14, 12)
    >>> ubp.SlotLayout(pilots, is_data, bits_per_symbol=4)
    SlotLayout(14 symbols x 12 subcarriers, 2 streams of 16qam, 156 elements with data)
    """

    def __init__(
        self,
        pilots: Any,
        is_data: Any,
        bits_per_symbol: Any,
        subcarrier_spacing_khz: Any = 30,
        *,
        cyclic_prefix: float = 1 / 14,
        code: Any = None,
    ) -> None:
        self.pilots: Complex[Tensor, "S F M"] = _pilots(as_tensor(pilots))
        self.is_data: Bool[Tensor, "S F M"] = _is_data(as_tensor(is_data), self.pilots)
        self.mixture = _mixture(Mixture.of(bits_per_symbol), self.pilots.shape[-1])
        bits = self.mixture.bits
        self.bits_per_symbol = list(bits) if self.mixture.is_mixed else bits[0]
        self.subcarrier_spacing_khz: float | None = None
        if (spacing := subcarrier_spacing_khz) is not None:
            self.subcarrier_spacing_khz = check_number("subcarrier_spacing_khz", spacing, 1, 1000)
        self.cyclic_prefix = check_number("cyclic_prefix", cyclic_prefix, 0, 1)
        self.code = code
        self._check_pilots()

    def __repr__(self) -> str:
        (symbols, subcarriers, streams), name = self.pilots.shape, self.mixture.name
        return (
            f"SlotLayout({symbols} symbols x {subcarriers} subcarriers, {streams} streams of "
            f"{name}, {len(self.data_places)} elements with data)"
        )

    @property
    def constellation(self) -> Constellation:
        """The largest."""
        return self.mixture.largest

    @cached_property
    def data_places(self) -> Int[Tensor, " T"]:
        """The elements in which any stream sends data, counted along each symbol in turn."""
        with torch.inference_mode(False):  # an inference tensor could not enter a later training
            return self.is_data.any(-1).flatten().nonzero()[:, 0]

    @cached_property
    def has_pilot(self) -> Bool[Tensor, "S F"]:
        with torch.inference_mode(False):
            return self.pilots.any(-1)

    @cached_property
    def pilot_symbols(self) -> Int[Tensor, " P"]:
        with torch.inference_mode(False):
            return self.has_pilot.any(1).nonzero()[:, 0]

    @cached_property
    def pilot_positions(self) -> int:
        """The number of runs of neighbouring symbols with pilots."""
        has_pilots = self.has_pilot.any(1)
        return int((has_pilots & ~has_pilots.roll(1)).sum())

    @cached_property
    def sends(self) -> Bool[Tensor, "F M"]:
        """The subcarriers of each stream."""
        with torch.inference_mode(False):
            return (self.is_data | (self.pilots != 0)).any(0)

    @cached_property
    def trains(self) -> Bool[Tensor, "S M"]:
        """The symbols in which a stream has more than a few pilot tones."""
        with torch.inference_mode(False):
            counts = self.pilots.count_nonzero(1)
            return _TONES * counts > counts.amax(0)

    @cached_property
    def training_symbols(self) -> Int[Tensor, " P"]:
        with torch.inference_mode(False):
            return self.trains.any(1).nonzero()[:, 0]

    @property
    def has_tones(self) -> bool:
        return len(self.training_symbols) < len(self.pilot_symbols)

    @cached_property
    def farthest_from_training(self) -> int:
        """In symbols."""
        places = torch.arange(len(self.pilots), device=self.pilots.device)
        return int((places[:, None] - self.training_symbols).abs().amin(1).max())

    @cached_property
    def carries(self) -> Bool[Tensor, "T M bits"]:
        """Which bits are sent in the elements with data."""
        with torch.inference_mode(False):
            return self.at_data(self.is_data[None])[0, ..., None] & self.mixture.used(
                self.pilots.real
            )

    @cached_property
    def has_gaps(self) -> bool:
        """Whether a stream is silent, or sends a pilot, where another sends data."""
        return bool((self.is_data.any(-1) != self.is_data.all(-1)).any())

    @cached_property
    def shares_pilots(self) -> bool:
        """Whether streams send pilots in the same element."""
        return bool((self.pilots.count_nonzero(-1) > 1).any())

    def at_data(self, grid: Shaped[Tensor, "D #S #F *rest"]) -> Shaped[Tensor, "D #T *rest"]:
        """The elements with data. What is the same all over the slot stays one element."""
        if grid.shape[1:3] == (1, 1):
            return grid[:, 0]
        whole = grid.expand(-1, *self.pilots.shape[:2], *grid.shape[3:])
        return (
            self._in_rows(whole).index_select(1, self._data_rows[1].to(grid.device)).flatten(1, 2)
        )

    def on_grid(self, data: Shaped[Tensor, "D T *rest"]) -> Shaped[Tensor, "D S F *rest"]:
        """Undo `at_data`, with 0 in the other elements."""
        (width, rows), size = self._data_rows, self.pilots.shape[:2]
        grid = data.new_zeros(len(data), size.numel() // width, width, *data.shape[2:])
        grid.index_copy_(1, rows.to(data.device), data.unflatten(1, (-1, width)))
        return grid.view(len(data), *size, *data.shape[2:])

    def _in_rows(self, grid: Tensor) -> Tensor:
        return grid if self._data_rows[0] > 1 else grid.flatten(1, 2)[:, :, None]

    @cached_property
    def _data_rows(self) -> tuple[int, Int[Tensor, " _rows"]]:
        """The length and the numbers of runs with data. Whole symbols are far quicker to copy."""
        with torch.inference_mode(False):
            has_data = self.is_data.any(-1)
            if (has_data.all(1) == has_data.any(1)).all():
                return has_data.shape[1], has_data.any(1).nonzero()[:, 0]
            return 1, self.data_places

    def _check_pilots(self) -> None:
        """Wherever a stream sends data, its pilots must set its channel apart from the others'."""
        pilots, is_data = self.pilots.detach().cpu(), self.is_data.cpu()
        if len(both := (is_data & (is_pilot := pilots.bool())).nonzero()):
            symbol, subcarrier, stream = both[0].tolist()
            raise UsageError(
                f"stream {stream} has both a pilot and data in symbol {symbol}, subcarrier "
                f"{subcarrier}"
            )
        if not is_data.any():
            raise UsageError("is_data marks no element: there is nothing to receive")
        band = pilots.shape[1]
        windows = Windows.over(band) if self.subcarrier_spacing_khz else Windows(band, band)

        def where(window: int) -> str:
            start = windows.starts[window]
            return f" in subcarriers {start} to {start + windows.width - 1}" * (
                windows.width < band
            )

        own = windows.cut(pilots[is_pilot.flatten(1).any(1)].to(torch.complex128), 1)
        own = own.transpose(0, 1).flatten(1, 2)
        sends, is_absent = windows.cut(is_data.any(0), 0).any(1), ~own.any(1)
        if len(lacking := (sends & is_absent).nonzero()):
            window, stream = lacking[0].tolist()
            raise UsageError(f"stream {stream} has data and no pilots{where(window)}")
        gram = own.mH @ own + is_absent.diag_embed()
        sizes = gram.diagonal(dim1=1, dim2=2).real.sqrt()
        shares, mixes = torch.linalg.eigh(gram / (sizes[:, None] * sizes[:, :, None]))
        if len(close := (shares[:, 0] < _LEAST_SEPARATION).nonzero()):
            mix = mixes[window := int(close[0]), :, 0].abs()
            alike = ", ".join(map(str, (mix > 0.1 * mix.max()).nonzero()[:, 0].tolist()))
            raise UsageError(
                f"the pilots cannot tell streams {alike} apart{where(window)}: give them other "
                "elements or cover codes"
            )


def tables_of_pilots(make: Callable[..., Tables]) -> Callable[..., Tables]:
    """`make(pilots, layout, *more)` as `(layout, *more)`, with the pilots on the CPU and in double.

    The result is kept for the next call, unless a gradient must reach the pilots through it.
    """

    @lru_cache(maxsize=8)
    def kept(layout: SlotLayout, *more: Any) -> Tables:
        with torch.inference_mode(False):  # an inference tensor could not enter a later training
            return make(layout.pilots.detach().to("cpu", torch.complex128), layout, *more)

    def tables(layout: SlotLayout, *more: Any) -> Tables:
        if needs_derivative(layout.pilots):
            return make(layout.pilots.to("cpu", torch.complex128), layout, *more)
        return kept(layout, *more)

    return tables


def _pilots(pilots: Any) -> Tensor:
    if not isinstance(pilots, Tensor) or pilots.ndim != 3 or 0 in pilots.shape:
        found = list(pilots.shape) if isinstance(pilots, Tensor) else type(pilots).__name__
        raise UsageError(f"pilots must be [symbols, subcarriers, streams], not {found}")
    if pilots.dtype == torch.bool:
        raise UsageError("pilots must hold the symbols that are sent, not a mask")
    if not pilots.isfinite().all():
        raise NotFiniteError("pilots contains NaN or Inf")
    return pilots.to(torch.promote_types(pilots.dtype, torch.complex64), copy=True)


def _is_data(mask: Any, pilots: Tensor) -> Tensor:
    if not isinstance(mask, Tensor) or mask.shape not in (pilots.shape, pilots.shape[:2]):
        found = list(mask.shape) if isinstance(mask, Tensor) else type(mask).__name__
        raise UsageError(
            f"the shapes do not fit: pilots is {list(pilots.shape)}, so is_data must be that or "
            f"{list(pilots.shape[:2])}, not {found}"
        )
    if ((mask != 0) & (mask != 1)).any():
        raise UsageError("is_data must hold only true and false, or 1 and 0")
    mask = (mask != 0).to(pilots.device)
    return (mask if mask.ndim == 3 else mask[..., None]).expand(pilots.shape)


def _mixture(given: Mixture, streams: int) -> Mixture:
    if (count := len(given.bits)) not in (1, streams):
        raise UsageError(f"bits_per_symbol has {count} values for {streams} streams")
    return Mixture(given.bits * (streams // count))
