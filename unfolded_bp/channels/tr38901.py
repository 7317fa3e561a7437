"""The urban cells of 3GPP TR 38.901, drawn by Sionna."""

from typing import Any

from unfolded_bp.channels.wideband import ImpulseResponses, Wideband, on_device
from unfolded_bp.errors import check_choice, check_number

_FAMILIES = {"umi": "UMi", "uma": "UMa"}


class Tr38901(Wideband):
    """One sector with a horizontal half-wavelength array, and single-antenna users in it.

    Power control is perfect: each user has unit mean gain over the array, and over a slot.

    Args:
        scenario: `umi` or `uma`.
    """

    kind, panel, speed, indoor = "3gpp", (1, False), 0.0, 0.8

    def __init__(
        self, antennas: int, users: int, scenario: str = "umi", carrier_ghz: float = 3.5
    ) -> None:
        self.scenario = check_choice("scenario", str(scenario).lower(), _FAMILIES)
        super().__init__(antennas, users, carrier_ghz)
        self.label = f"3GPP {_FAMILIES[self.scenario]}"

    def _paths(
        self, model: Any, count: int, symbols: int, rate_hz: float, device: str
    ) -> ImpulseResponses:
        model.reset_topology()
        topology = self._phy.channel.gen_single_sector_topology(
            count,
            self.users,
            self.scenario,
            indoor_probability=self.indoor,
            max_ut_velocity=self.speed,
            **on_device(device),
        )
        model.set_topology(*topology)
        return model(num_time_samples=symbols, sampling_frequency=rate_hz)

    def _model(self, device: str) -> Any:
        return getattr(self._phy.channel.tr38901, _FAMILIES[self.scenario])(
            o2i_model="low",
            enable_pathloss=False,
            enable_shadow_fading=False,
            **self._arrays(*self.panel, device),
        )


class UMi(Tr38901):
    """An urban micro cell with moving users. Each has unit mean gain over the array and the slot.

    Args:
        rows, cross_polarised: of the base station's panel, whose columns follow from `antennas`.
        top_speed: in m/s. Each user draws its own from 0 to this.
        indoor_share: the chance that a user is indoors.

    >>> ubp.SlotLink(ubp.UMi(8, 2), pusch={"prbs": 1}).draw(3, snr_db=5).h.shape
    torch.Size([3, 14, 12, 8, 2])
    """

    kind = "umi"

    def __init__(
        self,
        antennas: int,
        users: int,
        rows: int = 1,
        cross_polarised: bool = True,
        top_speed: float = 3.0,
        indoor_share: float = 0.8,
        carrier_ghz: float = 3.5,
    ) -> None:
        super().__init__(antennas, users, "uma" if isinstance(self, UMa) else "umi", carrier_ghz)
        self.panel = self._checked_panel(rows, cross_polarised)
        self.speed = check_number("top_speed", top_speed, 0, 1000)
        self.indoor = check_number("indoor_share", indoor_share, 0, 1)


class UMa(UMi):
    """An urban macro cell, with the arguments of `UMi`.

    >>> ubp.UMa(16, 8, top_speed=30, indoor_share=0).label
    '3GPP UMa'
    """

    kind = "uma"
