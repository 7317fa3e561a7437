"""Any receiver, behind the call that Sionna's `PUSCHReceiver` has."""

from collections.abc import Iterator
from itertools import accumulate, chain
from typing import Any

import torch
from jaxtyping import Bool, Complex, Float, Int
from torch import Tensor, nn
from torch.nn.functional import pad

from unfolded_bp.coding.decoder import USUAL_ITERATIONS
from unfolded_bp.detectors.inputs import complex_tensor
from unfolded_bp.errors import UsageError, check_choice, check_integer
from unfolded_bp.nr.grant import Allocation, Grant
from unfolded_bp.nr.keys import known
from unfolded_bp.nr.ofdm import SLOT_SYMBOLS, Numerology, demodulate
from unfolded_bp.nr.sionna import grants_of
from unfolded_bp.nr.uplink import Uplink, uplink_of
from unfolded_bp.receivers.blocks import without_gradients
from unfolded_bp.receivers.conventions import Attempt, attempts
from unfolded_bp.receivers.inputs import check_size
from unfolded_bp.receivers.loading import load_receiver
from unfolded_bp.receivers.pieces import by_piece
from unfolded_bp.receivers.receiver import Receiver
from unfolded_bp.receivers.reception import Reception
from unfolded_bp.tools import extras

_REPLACED = ("channel_estimator", "mimo_detector", "tb_decoder")


class PuschReceiver(nn.Module):
    """Stands in for Sionna's `PUSCHReceiver`. It is called as `(y, no=None)`, and gives the bits.

    It decodes what the transmitter sends, and also what the standard prescribes for its settings.

    Args:
        pusch_transmitter: Sionna's, or a list of them. Then each output is a list too, and `y` is
            the smallest grid that holds all their allocations.
        receiver: whatever `load_receiver` takes, or a `Receiver`.
        iterations: of the decoder.
        return_tb_crc_status, stream_management, input_domain, l_min, precision, device: Sionna's.

    >>> from sionna.phy.nr import PUSCHConfig, PUSCHTransmitter
    >>> transmitter = PUSCHTransmitter(PUSCHConfig())
    >>> x, bits = transmitter(3)
    >>> y = x + 0.1 * torch.randn_like(x)
    >>> torch.equal(ubp.PuschReceiver(transmitter, "layered_turbo")(y), bits)
    True
    """

    def __init__(
        self,
        pusch_transmitter: Any,
        receiver: Any = "layered_turbo",
        *,
        return_tb_crc_status: bool = False,
        stream_management: Any = None,
        input_domain: str = "freq",
        l_min: int | None = None,
        iterations: int = USUAL_ITERATIONS,
        precision: str | None = None,
        device: str | None = None,
        **others: Any,
    ) -> None:
        super().__init__()
        if others.get("harq"):
            raise UsageError("this receiver has no HARQ, as Sionna's has none: use Receiver.decode")
        for key, value in known(others, _REPLACED, "argument").items():
            if value is not None:
                raise UsageError(f"this receiver brings its own {key}: leave that argument out")
        self._is_list = isinstance(pusch_transmitter, list | tuple)
        transmitters = list(pusch_transmitter) if self._is_list else [pusch_transmitter]
        sent, self._standard, self._counts = _grants(transmitters)
        iterations, first = check_integer("iterations", iterations), transmitters[0]
        whole = Allocation.around(each.allocation for each in sent)
        self.uplink = uplink_of(sent, whole, "fused", iterations, first.device)
        self.layout, self.resource_grid = self.uplink.layout, first.resource_grid
        if device is not None and torch.device(device) != torch.device(first.device):
            raise UsageError(f"device={device}, and the transmitter is on {first.device}: use one")
        self.receiver = receiver if isinstance(receiver, Receiver) else load_receiver(receiver)
        self.receiver.to(first.device)
        precision = precision or extras.sionna("phy", "a PUSCH slot").config.precision
        is_double = check_choice("precision", precision, ("single", "double")) == "double"
        self._dtype = torch.float64 if is_double else torch.float32
        self.return_tb_crc_status = return_tb_crc_status
        self._served = _served(stream_management, len(sent))
        self._framings: list[Int[Tensor, " S"]] = []
        if check_choice("input_domain", input_domain, ("freq", "time")) == "time":
            if l_min is None or not -(2**20) < l_min <= 0:
                raise UsageError(
                    "input_domain='time' needs l_min, the channel's first tap: 0 or less"
                )
            prefix = int(self.resource_grid.cyclic_prefix_length)
            self._framings = _framings(self.uplink, prefix)
            # The main tap is -l_min samples late. A window that begins too far before it would
            # leave the prefix.
            self._early = min(-int(l_min), prefix // 2)
            self._late = -int(l_min)

    @torch.no_grad()
    def forward(self, y: Any, no: Any = None, h: Any = None) -> Any:
        """The bits `[batch, transmitters, K]` as floats, and if asked the CRCs' `[batch, ...]`.

        Args:
            y: `[batch, receivers, antennas, symbols, subcarriers]`, or `[..., antennas, samples]`.
            no: a hint at the noise power, with any of the first three axes of `y`.
            h: not read, as by Sionna's receiver unless it is built for perfect knowledge.
        """
        y, no = self._checked(y, no)
        lengths = [each.bits for each in self.uplink.codes]
        bits = y.new_empty(len(y), len(lengths), max(lengths), dtype=self._dtype)
        passes = y.new_empty(len(y), len(lengths), dtype=torch.bool)

        def receive(part: slice) -> None:
            for station, users in enumerate(self._served):
                own = y[part, station], None if no is None else no[part, station]
                for each in self._attempts(*self._grids(*own)):
                    for user in users:
                        block, is_better = each.blocks[user], each.is_better[:, user]
                        slots = part.start + each.slots[is_better]
                        bits[slots, user, : lengths[user]] = block.bits[is_better].to(bits)
                        passes[slots, user] = block.crc[is_better]

        list(by_piece(receive, y, self.layout, y.shape[2], self.receiver))
        firsts = accumulate(self._counts, initial=0)
        by_transmitter = zip(bits.split(self._counts, 1), firsts, strict=False)
        found: Any = (
            [own[..., : lengths[first]] for own, first in by_transmitter],
            [*passes.split(self._counts, 1)],
        )
        found = found if self._is_list else (found[0][0], found[1][0])
        return found if self.return_tb_crc_status else found[0]

    def reception(self, y: Any, no: Any = None) -> Reception:
        """All that comes before the decoder, with the leading axes `[batch, receivers]`.

        Where the transmitter and the standard differ, it follows the one that passes more CRCs.
        """
        grids, n0 = self._grids(*self._checked(y, no))
        grid, layout = grids[0], self.layout
        if len(grids) > 1 or self._standard != self.uplink.grants:
            rows = [each.flatten(0, 1) for each in grids], None if n0 is None else n0.flatten()
            best = max(self._attempts(*rows), key=_votes)
            grid, layout = grids[best.grid], best.uplink.layout
        return self.receiver(grid, layout, n0)

    def _attempts(self, grids: list[Tensor], n0: Tensor | None) -> list[Attempt]:
        with without_gradients(self.receiver):
            return list(attempts(self.receiver, grids, self.uplink, self._standard, n0))

    def _grids(
        self, y: Complex[Tensor, "..."], no: Float[Tensor, "..."] | None
    ) -> tuple[list[Complex[Tensor, "*batch S F N"]], Float[Tensor, "*batch"] | None]:
        """One for each way in which the samples may hold their symbols, and the noise power."""
        grids = list(self._demodulated(y)) if self._framings else [y.movedim(-3, -1).contiguous()]
        if no is None:
            return grids, None
        # Unequal antennas are scaled to one noise power.
        mean = no.mean(-1, keepdim=True)
        gains = (mean / no).where((no > 0).all(-1, keepdim=True), 1.0).sqrt()
        return [each * gains[..., None, None, :].to(each) for each in grids], mean[..., 0]

    def _demodulated(self, y: Complex[Tensor, "*batch N L"]) -> Iterator[Tensor]:
        size = self.layout.pilots.shape[1]
        samples, band = pad(y, (0, self._late)).mT, range(-size // 2, size // 2)
        for starts in self._framings:
            if starts[-1] + size <= y.shape[-1]:
                yield demodulate(samples, starts + self._late, size, band, self._early).contiguous()

    def _checked(self, y: Any, no: Any) -> tuple[Tensor, Tensor | None]:
        y, (symbols, size) = complex_tensor("y", y), self.layout.pilots.shape[:2]
        tail, fits = f"{symbols}, {size}", y.shape[3:] == (symbols, size)
        if self._framings:
            least = min(int(each[-1]) for each in self._framings) + size
            tail = f"at least {least} samples with their prefixes"
            fits = y.ndim == 4 and y.shape[3] >= least
        if not fits or y.shape[1] != len(self._served):
            raise UsageError(
                f"the shapes do not fit: y must be [batch, {len(self._served)}, antennas, {tail}], "
                f"not {list(y.shape)}"
            )
        check_size(self.layout, y.shape[2])
        y = y.to(self.layout.pilots.device)
        if no is None:
            return y, None
        no = torch.as_tensor(no).to(y.device, torch.float64)
        if no.ndim > 3 or any(n not in (1, own) for n, own in zip(no.shape, y.shape, strict=False)):
            raise UsageError(
                f"the shapes do not fit: no must have leading axes of {list(y.shape[:3])}, not "
                f"{list(no.shape)}"
            )
        if (no < 0).any():
            raise UsageError("no is a variance and cannot be negative")
        return y, no.view(no.shape + (1,) * (3 - no.ndim)).expand(y.shape[:3])


def _grants(transmitters: list[Any]) -> tuple[tuple[Grant, ...], tuple[Grant, ...], list[int]]:
    """Each user's as it is sent and by the standard, and each transmitter's number of users."""
    kind = extras.sionna("phy.nr", "a PUSCH slot").PUSCHTransmitter
    if not transmitters or not all(isinstance(each, kind) for each in transmitters):
        raise UsageError(
            "the first argument is Sionna's PUSCHTransmitter, or a list of them. The downlink is "
            "not received"
        )
    by_transmitter = [grants_of(each) for each in transmitters]
    sent, standard = zip(*chain(*by_transmitter), strict=True)
    slots = {(each.spacing_khz, each.slot_symbols) for each in sent}
    if len(slots) > 1 or len({each.device for each in transmitters}) > 1:
        raise UsageError("all transmitters need one subcarrier spacing, cyclic prefix and device")
    return sent, standard, [len(each) for each in by_transmitter]


def _votes(attempt: Attempt) -> tuple[int, int]:
    return sum(int(each.crc.sum()) for each in attempt.blocks), len(attempt.slots)


def _served(management: Any, users: int) -> list[list[int]]:
    """The users that each station decodes."""
    links: Bool[Tensor, "stations users"] = torch.ones(1, users, dtype=torch.bool)
    if management is not None:
        links = torch.as_tensor(management.rx_tx_association) != 0
    if links.shape[1] != users or (links.sum(0) != 1).any():
        raise UsageError(f"stream_management must give each of {users} users to one receiver")
    return [each.nonzero()[:, 0].tolist() for each in links]


def _framings(uplink: Uplink, prefix: int) -> list[Int[Tensor, " S"]]:
    """The samples at which the prefixes end: Sionna's, and the standard's if those are whole."""
    if len({each.allocation for each in uplink.grants}) > 1:
        raise UsageError(
            "transmitters with different allocations have different sampling rates or starts: "
            "give their sum as a grid, with input_domain='freq'"
        )
    first, (symbols, size) = uplink.grants[0], uplink.allocation.shape
    own = [prefix + k * (size + prefix) for k in range(symbols)]
    times, used = Numerology(first.spacing_khz), first.allocation.symbols
    before = times.useful_parts(first.slot_number, range(used.start - 1, used.stop))
    standard = [size * (each - before[0] - 1) for each in before[1:]]
    is_whole = first.slot_symbols == SLOT_SYMBOLS and all(each.is_integer() for each in standard)
    return [
        torch.tensor(each).long() for each in [own] + [standard] * (is_whole and standard != own)
    ]
