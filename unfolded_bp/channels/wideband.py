"""What Sionna's channel models share: seeding, paths turned into responses, and a memory."""

from typing import Any

import torch
from jaxtyping import Complex, Float
from torch import Tensor

from unfolded_bp.channels.source import ChannelSource, Drops, ResourceGrid
from unfolded_bp.errors import UsageError, check_choice, check_integer, check_number
from unfolded_bp.planes import power
from unfolded_bp.tools import extras
from unfolded_bp.tools.files import as_list

_LINKS_AT_ONCE = 2**12  # antennas x users x drops x symbols; Sionna holds every ray of each
_REMEMBERED = 2**26  # entries of channels
# Sionna's gains `[D, 1, N, M, 1, paths, symbols]`, and delays in seconds.
ImpulseResponses = tuple[Complex[Tensor, "D 1 N M 1 P S"], Float[Tensor, "D 1 M P"]]


class Wideband(ChannelSource):
    """A model of paths. On the flat link, a channel is its response at the carrier frequency."""

    most_drops, is_normalised = 20, True

    def __init__(self, antennas: int, users: int, carrier_ghz: float) -> None:
        super().__init__(antennas, users)
        self.carrier_hz = 1e9 * check_number("carrier_ghz", carrier_ghz, 0.5, 100)
        extras.sionna("phy", f"channel={self.kind}")
        self._forget()

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_models", "_drawn")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._forget()

    def draw(self, drops: range, generator: torch.Generator) -> Drops:
        return Drops(self._remembered(len(drops), generator, None))

    def over_slot(self, drops: range, generator: torch.Generator, grid: ResourceGrid) -> Drops:
        return Drops(self._remembered(len(drops), generator, grid))

    def _model(self, device: str) -> Any:
        raise NotImplementedError

    def _paths(
        self, model: Any, count: int, symbols: int, rate_hz: float, device: str
    ) -> ImpulseResponses:
        raise NotImplementedError

    @property
    def _phy(self) -> Any:
        return extras.sionna("phy", f"channel={self.kind}")

    def _forget(self) -> None:
        self._models: dict[str, Any] = {}
        self._drawn: dict[tuple[Any, ...], Tensor] = {}

    def _remembered(self, count: int, generator: torch.Generator, grid: Any) -> Tensor:
        """Drawing may cost more than receiving, and every SNR point asks for the same drops."""
        device = str(generator.device)
        key = int(torch.randint(2**31, (), device=device, generator=generator)), count, device, grid
        if (h := self._drawn.get(key)) is None:
            h = self._generate(*key)
            if (len(self._drawn) + 1) * h.numel() <= _REMEMBERED:
                self._drawn[key] = h
        return h

    def _generate(self, seed: int, count: int, device: str, grid: ResourceGrid | None) -> Tensor:
        step = max(
            1, _LINKS_AT_ONCE // (self.antennas * self.users * (grid.symbols if grid else 1))
        )
        with extras.keeping_seeds():  # Sionna draws from its own global generators
            self._phy.config.seed = seed
            # Sionna adds the GPU's index to the seed, so each rank would draw other channels.
            if device != "cpu":
                self._phy.config.torch_rng(device).manual_seed(seed + 1)
                torch.cuda.default_generators[torch.device(device).index].manual_seed(seed + 1)
            counts = [min(step, count - start) for start in range(0, count, step)]
            h = torch.cat([self._responses(each, device, grid) for each in counts])
        if not self.is_normalised:
            return h
        return h * power(h).mean(tuple(range(1, h.ndim - 1)), keepdim=True).rsqrt()

    def _responses(self, count: int, device: str, grid: ResourceGrid | None) -> Tensor:
        if device not in self._models:
            self._models[device] = self._model(device)
        timing = (1, 1.0) if grid is None else (grid.symbols, 1 / grid.symbol_seconds)
        gains, delays = self._paths(self._models[device], count, *timing, device)
        if grid is None:
            return gains.sum(-2).reshape(count, self.antennas, self.users)
        h: Tensor = self._phy.channel.cir_to_ofdm_channel(grid.hertz(device), gains, delays)
        return h[:, 0, :, :, 0].permute(0, 3, 4, 1, 2).contiguous()

    def _arrays(self, rows: int, is_crossed: bool, device: str) -> dict[str, Any]:
        """Users with one antenna, and a half-wavelength panel with the pattern of TR 38.901."""
        array, place = self._phy.channel.tr38901.AntennaArray, on_device(device)
        columns = self.antennas // (rows * (1 + is_crossed))
        kind = ("dual", "cross") if is_crossed else ("single", "V")
        return {
            "ut_array": array(1, 1, "single", "V", "omni", self.carrier_hz, **place),
            "bs_array": array(rows, columns, *kind, "38.901", self.carrier_hz, **place),
            "direction": "uplink",
            "carrier_frequency": self.carrier_hz,
            **place,
        }

    def _checked_panel(self, rows: Any, cross_polarised: Any) -> tuple[int, bool]:
        is_crossed = check_choice("value of cross_polarised", cross_polarised, (True, False))
        if self.antennas % (size := check_integer("rows", rows) * (1 + is_crossed)):
            raise UsageError(
                f"{self.antennas} antennas do not fill columns of {size}: change channel.rows or "
                "channel.cross_polarised"
            )
        return int(rows), bool(is_crossed)


def on_device(device: str) -> dict[str, str]:
    """For a block of Sionna's, whatever its global settings are."""
    return {"precision": "single", "device": device}


def checked_range(name: str, value: Any, high: float) -> tuple[float, float]:
    """One number, or `[low, high]`."""
    ends = [check_number(name, each, 0, high) for each in as_list(value)]
    if len(ends) not in (1, 2) or ends[0] > ends[-1]:
        raise UsageError(f"{name} is one number or a range [low, high], not {value!r}")
    return ends[0], ends[-1]
