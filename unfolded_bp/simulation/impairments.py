"""What sets a real slot apart from a simulator's: unequal users, offsets, and another cell."""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import torch
from jaxtyping import Complex, Float
from torch import Tensor
from torch.nn.functional import pad

from unfolded_bp.channels.source import ResourceGrid
from unfolded_bp.errors import UsageError, check_choice, check_integer, check_number
from unfolded_bp.modulation import Constellation
from unfolded_bp.nr.keys import by_user, checked_run
from unfolded_bp.simulation.offsets import Offsets
from unfolded_bp.simulation.protocols import Counted, random_bits
from unfolded_bp.simulation.pusch import PuschSlots
from unfolded_bp.tools.files import as_list

_INTERFERERS_SEND = Constellation(4)
_RANGES = {
    "top_timing_offset_us": (0, 8),  # less than a symbol, at any spacing
    "top_frequency_offset_hz": (0, 1e5),
    "phase_noise_deg": (0, 180),
    "interference_db": (-60, 80),
    "n0_error_db": (-100, 100),
}


@dataclass(frozen=True)
class Impairments:
    """`docs/configuration.md` explains the keys."""

    slot: PuschSlots
    power_db: Any = 0
    silent: Any = ()
    counted: Any = None
    top_timing_offset_us: float = 0
    top_frequency_offset_hz: float = 0
    offset_domain: str = "frequency"
    phase_noise_deg: float = 0
    interferers: int = 0
    interference_db: float = 10
    interference_band: Any = None
    gives_n0: bool = True
    n0_error_db: float = 0

    def __post_init__(self) -> None:
        users = range(self.slot.users)
        chosen: dict[str, Any] = {
            name: check_number(name, getattr(self, name), *ends) for name, ends in _RANGES.items()
        }
        silent = {check_choice("user in silent", each, users) for each in as_list(self.silent)}
        heard = [user for user in users if user not in silent]
        counted = heard if self.counted is None else as_list(self.counted)
        if not counted:
            raise UsageError("no user is left whose errors could be counted")
        chosen |= {
            "power_db": by_user("power_db", self.power_db, len(users), check_number, -100, 100),
            "silent": tuple(sorted(silent)),
            "counted": tuple(sorted({check_choice("user in counted", u, heard) for u in counted})),
            "interferers": check_integer("interferers", self.interferers, 0),
            "interference_band": checked_run(
                "interference_band", self.interference_band, self.slot.prbs
            ),
        }
        check_choice("offset_domain", self.offset_domain, ("frequency", "time"))
        if not check_choice("value of gives_n0", self.gives_n0, (True, False)) and self.n0_error_db:
            raise UsageError("n0_error_db has no effect with gives_n0=false")
        for name, value in chosen.items():
            object.__setattr__(self, name, value)

    @property
    def traits(self) -> list[str]:
        offsets = (
            f"offsets to {self.top_timing_offset_us:g} µs, {self.top_frequency_offset_hz:g} Hz"
        )
        users = f"user {', '.join(map(str, self.counted))}"
        shown = {
            f"{self.interferers} x {self.interference_db:g} dB of interference": self.interferers,
            offsets: self.has_offsets,
            f"{self.phase_noise_deg:g}° of phase noise": self.phase_noise_deg,
            "N0 not given": not self.gives_n0,
            users: len(self.counted) + len(self.silent) < self.slot.users,
        }
        return [trait for trait, applies in shown.items() if applies]

    @property
    def has_offsets(self) -> bool:
        return bool(self.top_timing_offset_us or self.top_frequency_offset_hz)

    @property
    def gains(self) -> tuple[float, ...]:
        """Each stream's amplitude."""
        return tuple(
            10 ** (self.power_db[u] / 20) * (u not in self.silent) for u in self.slot.owners
        )

    def masks(self, device: str) -> Counted:
        return _masks(self, device)

    def turned(self, h: Complex[Tensor, "D #S #F N M"], offsets: Offsets) -> Tensor:
        """The channel, if the offsets do nothing but turn each element's phase."""
        if not self.has_offsets:
            return h
        grid = self.slot.grid
        return h * offsets.ramp(grid.seconds(h.device), grid.hertz(h.device))[..., None, :]

    def offsets(self, slots: int, generator: torch.Generator) -> Offsets:
        place: dict[str, Any] = {"device": generator.device, "dtype": torch.float32}
        late, high = 2 * torch.rand(2, slots, self.slot.users, generator=generator, **place) - 1
        return Offsets(
            self.top_timing_offset_us * late[:, self.slot.owners],
            self.top_frequency_offset_hz * high[:, self.slot.owners],
        )

    def through_oscillators(
        self, x: Complex[Tensor, "D S F M"], generator: torch.Generator
    ) -> tuple[Complex[Tensor, "D S F M"], Complex[Tensor, "D S 1 M"]]:
        """What the users send while their phases take random walks, and each symbol's mean turn.

        A walk goes on from sample to sample, so subcarriers also leak into each other.
        """
        (slots, symbols, band, _), place = x.shape, {"generator": generator, "device": x.device}
        steps = torch.randn(slots, symbols * band, self.slot.users, **place)  # type: ignore[call-overload]
        walk = (math.radians(self.phase_noise_deg) / band**0.5 * steps).cumsum(1)
        turn = torch.exp(1j * walk[..., self.slot.owners]).view(x.shape)
        return torch.fft.fft(torch.fft.ifft(x, dim=2) * turn, dim=2), turn.mean(2, keepdim=True)

    def interference(
        self, h: Complex[Tensor, "D #S #F N I"], n0: Float[Tensor, " D"], generator: torch.Generator
    ) -> tuple[Complex[Tensor, "D #S F N I"], Complex[Tensor, "D S F N"]]:
        """The interferers' channels at their power, and all that is received from them."""
        grid, (first, count) = self.slot.grid, self.interference_band
        prb = torch.arange(grid.subcarriers, device=h.device).view(-1, 1, 1) // 12
        size = (n0 * 10 ** (self.interference_db / 10)).sqrt().view(-1, 1, 1, 1, 1)
        h = h * size * ((first <= prb) & (prb < first + count))
        bits = random_bits(
            generator, len(h), *grid[:2], 1, self.interferers, _INTERFERERS_SEND.bits_per_symbol
        )
        return h, (h * _INTERFERERS_SEND.modulate(bits)).sum(-1)


@lru_cache(maxsize=32)
def _masks(impairments: Impairments, device: str) -> Counted:
    lengths = impairments.slot.lengths
    with torch.inference_mode(False):
        streams = torch.tensor(
            [[user in impairments.counted] for user in impairments.slot.owners], device=device
        )
        ends = torch.tensor(
            [[own * (user in impairments.counted)] for user, own in enumerate(lengths)]
        )
        message = (torch.arange(max(lengths)) < ends).to(device)
        return Counted(impairments.slot.layout(device).carries & streams, message)


def offset_in_time(
    sent: Complex[Tensor, "D S F N M"], offsets: Offsets, grid: ResourceGrid
) -> Complex[Tensor, "D S F N"]:
    """Each stream's OFDM signal, delayed and shifted, through the receiver's FFT.

    That FFT begins in the middle of the cyclic prefix, as a base station's does. The result is
    scaled and turned so that what stays in an element is near what `turned` gives.
    """
    device, count = sent.device, grid.subcarriers
    useful, hertz = 1 / grid.spacing_hz, grid.hertz(device).double().view(-1, 1, 1)
    prefix = grid.symbol_seconds - useful
    late, high = (each.double()[:, None, None, None] for each in offsets)
    steps = torch.arange(count, device=device, dtype=torch.float64).view(-1, 1, 1)
    sampled, start = useful * steps / count, -prefix / 2 - 1e-6 * late  # from the useful part's
    turn = torch.exp(2j * math.pi * hertz * start)
    neighbours, samples = pad(sent, (0, 0, 0, 0, 0, 0, 1, 1)), torch.zeros_like(sent)
    for ahead in (-1, 0, 1):
        own = start + sampled - ahead * grid.symbol_seconds
        if (is_heard := (own >= -prefix) & (own < useful)).any():
            moved = turn * torch.exp(-2j * math.pi * hertz * ahead * grid.symbol_seconds)
            tones = neighbours.narrow(1, 1 + ahead, grid.symbols) * moved.to(sent.dtype)
            samples += torch.fft.ifft(torch.fft.ifftshift(tones, 2), dim=2) * is_heard
    seconds = grid.seconds(device).view(-1, 1, 1, 1) + sampled - sampled.mean()
    samples = (samples * torch.exp(2j * math.pi * seconds * high).to(sent.dtype)).sum(-1)
    back = torch.exp(1j * math.pi * hertz[..., 0] * prefix).to(sent.dtype)
    return torch.fft.fftshift(torch.fft.fft(samples, dim=2), 2) * back
