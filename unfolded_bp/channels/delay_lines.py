"""The tapped and the clustered delay lines of 3GPP TR 38.901, drawn by Sionna."""

import math
from typing import Any

import torch
from scipy.constants import speed_of_light
from torch.nn.functional import pad

from unfolded_bp.channels.wideband import ImpulseResponses, Wideband, checked_range, on_device
from unfolded_bp.errors import UsageError, check_choice, check_number
from unfolded_bp.tools.files import as_list

_SCALED = ("A", "B", "C", "D", "E")
_FIXED = ("A10", "A30", "B100", "C60", "C300", "D10", "D30")  # their delay spreads are in ns
_SECTOR = 2 * math.pi / 3


class _DelayLines(Wideband):
    """One line for each user. Those of `_SCALED` are built with a delay spread of 1 ns."""

    spread_ns: tuple[float, float]
    profiles: list[str]

    def _paths(
        self, model: Any, count: int, symbols: int, rate_hz: float, device: str
    ) -> ImpulseResponses:
        gains, delays = map(
            list, zip(*(line(count, symbols, rate_hz) for line in model), strict=True)
        )
        (low, high), most = self.spread_ns, max(each.shape[-1] for each in delays)
        for user, profile in enumerate(self.profiles):
            own = torch.rand(count, device=device, generator=self._phy.config.torch_rng(device))
            spread = low + (high - low) * own.view(-1, 1, 1, 1) if profile in _SCALED else 1
            lacking = most - delays[user].shape[-1]
            gains[user] = pad(gains[user], (0, 0, 0, lacking))
            delays[user] = pad(delays[user] * spread, (0, lacking))
        return torch.cat(gains, 3), torch.cat(delays, 2)

    def _choose_profiles(self, profile: Any, valid: tuple[str, ...], spread_ns: Any) -> list[str]:
        names = [check_choice("profile", str(each).upper(), valid) for each in as_list(profile)]
        if not names:
            raise UsageError(f"profile is empty; valid: {', '.join(valid)}")
        self.profiles = [names[user % len(names)] for user in range(self.users)]
        self.spread_ns = checked_range("delay_spread_ns", spread_ns, 1e5)
        self.label = " and ".join(f"{self.kind.upper()}-{name}" for name in dict.fromkeys(names))
        return names


class Tdl(_DelayLines):
    """Tapped delay lines with uncorrelated antennas. Users have unit gain on average, and fade.

    Args:
        profile: `A` to `E`, or one with a fixed delay spread such as `B100` or `C300`. Users take
            the entries of a list in turn.
        delay_spread_ns: for `A` to `E`: a number, or a range from which each user draws its own.
        top_doppler_hz: in each slot, a user draws its largest Doppler shift from 0 to this. A list
            has an entry for each profile.

    >>> source = ubp.Tdl(4, 2, ["B100", "C300"], top_doppler_hz=[400, 100])
    >>> ubp.SlotLink(source, pusch={"prbs": 2}).draw(3, snr_db=5).h.shape
    torch.Size([3, 14, 24, 4, 2])
    """

    kind, is_normalised = "tdl", False

    def __init__(
        self,
        antennas: int,
        users: int,
        profile: Any = "A",
        delay_spread_ns: Any = 100,
        top_doppler_hz: Any = 100,
    ) -> None:
        super().__init__(antennas, users, carrier_ghz=1.0)  # which only turns shifts into speeds
        names = self._choose_profiles(profile, _SCALED + _FIXED, delay_spread_ns)
        shifts = [check_number("top_doppler_hz", each, 0, 1e5) for each in as_list(top_doppler_hz)]
        if len(shifts) not in (1, len(names)):
            raise UsageError(f"top_doppler_hz has {len(shifts)} values for {len(names)} profiles")
        self.shifts = [shifts[user % len(shifts)] for user in range(self.users)]
        self.users_are_alike = len(names) == 1

    def _model(self, device: str) -> Any:
        return [
            self._phy.channel.tr38901.TDL(
                profile,
                1e-9 if profile in _SCALED else None,
                self.carrier_hz,
                max_speed=shift * speed_of_light / self.carrier_hz,
                num_rx_ant=self.antennas,
                **on_device(device),
            )
            for profile, shift in zip(self.profiles, self.shifts, strict=True)
        ]


class Cdl(_DelayLines):
    """Clustered delay lines, turned so that the users lie evenly over a sector of 120 degrees.

    Each user has unit mean gain over the array and the slot. `profile` is `A` to `E`. The other
    arguments are those of `Tdl` and `UMi`.

    >>> ubp.SlotLink(ubp.Cdl(8, 2, "C"), pusch={"prbs": 1}).draw(3, snr_db=5).h.shape
    torch.Size([3, 14, 12, 8, 2])
    """

    kind, users_are_alike = "cdl", False

    def __init__(
        self,
        antennas: int,
        users: int,
        profile: Any = "C",
        delay_spread_ns: Any = 100,
        rows: int = 1,
        cross_polarised: bool = True,
        top_speed: float = 3.0,
        carrier_ghz: float = 3.5,
    ) -> None:
        super().__init__(antennas, users, carrier_ghz)
        self._choose_profiles(profile, _SCALED, delay_spread_ns)
        self.panel = self._checked_panel(rows, cross_polarised)
        self.speed = check_number("top_speed", top_speed, 0, 1000)

    def _model(self, device: str) -> Any:
        bearings = (_SECTOR * ((user + 0.5) / self.users - 0.5) for user in range(self.users))
        return [
            self._phy.channel.tr38901.CDL(
                profile,
                1e-9,
                bs_orientation=[bearing, 0.0, 0.0],
                max_speed=self.speed,
                **self._arrays(*self.panel, device),
            )
            for profile, bearing in zip(self.profiles, bearings, strict=True)
        ]
