"""Any receiver, behind the call that Sionna's `PUSCHReceiver` has."""

from typing import Any

import torch
from jaxtyping import Bool, Complex, Float
from torch import Tensor, nn

from unfolded_bp.coding.decoder import USUAL_ITERATIONS
from unfolded_bp.detectors.inputs import complex_tensor
from unfolded_bp.errors import UsageError, check_choice, check_integer
from unfolded_bp.receivers.inputs import check_size
from unfolded_bp.receivers.loading import load_receiver
from unfolded_bp.receivers.pieces import by_piece, is_stateless
from unfolded_bp.receivers.receiver import Receiver
from unfolded_bp.receivers.reception import Reception
from unfolded_bp.receivers.uplink import Grant, Uplink, in_scope
from unfolded_bp.tools import extras
from unfolded_bp.tools.internals import configuration_of

_REPLACED = ("channel_estimator", "mimo_detector", "tb_decoder")


class PuschReceiver(nn.Module):
    """Stands in for Sionna's `PUSCHReceiver`. It is called as `(y, no=None)`, and gives the bits.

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
        for key, value in in_scope(others).items():
            if check_choice("argument", key, _REPLACED) and value is not None:
                raise UsageError(f"this receiver brings its own {key}: leave that argument out")
        self._is_list = isinstance(pusch_transmitter, list | tuple)
        self.uplink = _uplink(pusch_transmitter if self._is_list else [pusch_transmitter])
        self.layout, first = self.uplink.layout, self.uplink.grants[0].transmitter
        if device is not None and torch.device(device) != torch.device(first.device):
            raise UsageError(f"device={device}, and the transmitter is on {first.device}: use one")
        self.receiver = receiver if isinstance(receiver, Receiver) else load_receiver(receiver)
        self.receiver.to(first.device)
        is_double = check_choice("precision", precision, (None, "single", "double")) == "double"
        self._dtype = torch.float64 if is_double else torch.float32
        self.return_tb_crc_status = return_tb_crc_status
        self.iterations = check_integer("iterations", iterations)
        self._served = _served(stream_management, len(self.uplink.lengths))
        self.demodulator = None
        if check_choice("input_domain", input_domain, ("freq", "time")) == "time":
            self.demodulator = _demodulator(self.uplink, l_min)

    @property
    def resource_grid(self) -> Any:
        """The first transmitter's."""
        return self.uplink.grants[0].transmitter.resource_grid

    @torch.no_grad()
    def forward(self, y: Any, no: Any = None, h: Any = None) -> Any:
        """The bits `[batch, transmitters, K]` as floats, and if asked the CRCs' `[batch, ...]`.

        Args:
            y: `[batch, receivers, antennas, symbols, subcarriers]`, or `[..., antennas, samples]`.
            no: a hint at the noise power, with any of the first three axes of `y`.
            h: not read, as by Sionna's receiver unless it is built for perfect knowledge.
        """
        y, no = self._checked(y, no)
        lengths, grants = self.uplink.lengths, self.uplink.grants
        bits = y.new_empty(len(y), len(lengths), max(lengths), dtype=self._dtype)
        passes = y.new_empty(len(y), len(lengths), dtype=torch.bool)

        # Each of many small operations is quicker, but no tensor of it could enter a training.
        mode = torch.inference_mode if is_stateless(self.receiver) else torch.no_grad

        @mode()
        def receive(part: slice) -> None:
            for station, users in enumerate(self._served):
                own = None if no is None else no[part, station]
                llr = self.layout.at_data(self._received(y[part, station], own).llr).float()
                message, is_right = self.uplink.decode(llr, self.iterations)
                bits[part, users], passes[part, users] = (
                    message[:, users].to(bits),
                    is_right[:, users],
                )

        list(by_piece(receive, y, self.layout, y.shape[2], self.receiver))
        counts = [each.encoder.num_tx for each in grants]
        by_grant = zip(bits.split(counts, 1), grants, strict=True)
        found: Any = (
            [own[..., : grant.encoder.k] for own, grant in by_grant],
            [*passes.split(counts, 1)],
        )
        found = found if self._is_list else (found[0][0], found[1][0])
        return found if self.return_tb_crc_status else found[0]

    def reception(self, y: Any, no: Any = None) -> Reception:
        """All that comes before the decoder, with the leading axes `[batch, receivers]`."""
        return self._received(*self._checked(y, no))

    def _received(self, y: Complex[Tensor, "..."], no: Float[Tensor, "..."] | None) -> Reception:
        grid = y if self.demodulator is None else self.demodulator(y.contiguous())
        grid = grid[..., : len(self.layout.pilots), :].movedim(-3, -1).contiguous()
        if no is None:
            return self.receiver(grid, self.layout)
        # Unequal antennas are scaled to one noise power.
        mean = no.mean(-1, keepdim=True)
        gains = (mean / no).where((no > 0).all(-1, keepdim=True), 1.0).sqrt()
        return self.receiver(grid * gains[..., None, None, :].to(grid), self.layout, mean[..., 0])

    def _checked(self, y: Any, no: Any) -> tuple[Tensor, Tensor | None]:
        y, grid = complex_tensor("y", y), self.resource_grid
        tail = f"{len(self.layout.pilots)}, {self.layout.pilots.shape[1]}"
        fits = y.shape[3:] == self.layout.pilots.shape[:2]
        if self.demodulator is not None:
            tail = f"at least {grid.num_time_samples} samples"
            fits = y.ndim == 4 and y.shape[3] >= grid.num_time_samples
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


def _uplink(transmitters: Any) -> Uplink:
    kind = extras.sionna("phy.nr", "a PUSCH slot").PUSCHTransmitter
    if not transmitters or not all(isinstance(each, kind) for each in transmitters):
        raise UsageError(
            "the first argument is Sionna's PUSCHTransmitter, or a list of them. The downlink is "
            "not received"
        )
    configs = [configuration_of(each) for each in transmitters]
    slots = {(c.carrier.subcarrier_spacing, c.carrier.cyclic_prefix) for c in configs}
    if len(slots) > 1 or len({each.device for each in transmitters}) > 1:
        raise UsageError("all transmitters need one subcarrier spacing, cyclic prefix and device")
    symbols = [each.symbol_allocation[0] for each in configs]
    prbs = [c.carrier.n_start_grid if c.n_size_bwp is None else c.n_start_bwp for c in configs]
    grants = [
        Grant(each, symbol - min(symbols), 12 * (prb - min(prbs)))
        for each, symbol, prb in zip(transmitters, symbols, prbs, strict=True)
    ]
    return Uplink(
        grants, [max(ends) for ends in zip(*(g.ends for g in grants), strict=True)], "fused"
    )


def _served(management: Any, users: int) -> list[list[int]]:
    """The users that each station decodes."""
    links: Bool[Tensor, "stations users"] = torch.ones(1, users, dtype=torch.bool)
    if management is not None:
        links = torch.as_tensor(management.rx_tx_association) != 0
    if links.shape[1] != users or (links.sum(0) != 1).any():
        raise UsageError(f"stream_management must give each of {users} users to one receiver")
    return [each.nonzero()[:, 0].tolist() for each in links]


def _demodulator(uplink: Uplink, l_min: int | None) -> Any:
    first = uplink.grants[0].transmitter
    if l_min is None or not -(2**20) < l_min <= 0:
        raise UsageError("input_domain='time' needs l_min, the channel's first tap: 0 or less")
    if len({(each.symbol, each.subcarrier, each.ends) for each in uplink.grants}) > 1:
        raise UsageError(
            "transmitters with different allocations have different sampling rates or starts: "
            "give their sum as a grid, with input_domain='freq'"
        )
    grid, ofdm = first.resource_grid, extras.sionna("phy.ofdm", "a PUSCH slot")
    place = {"precision": first.precision, "device": first.device}
    return ofdm.OFDMDemodulator(grid.fft_size, l_min, grid.cyclic_prefix_length, **place)
