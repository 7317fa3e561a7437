"""3GPP TR 38.901 uplink channels, drawn by Sionna."""

from functools import lru_cache
from typing import Any

import torch

from unfolded_bp import extras
from unfolded_bp.channels.source import ChannelSource, Drops
from unfolded_bp.errors import check_choice, check_number
from unfolded_bp.planes import power

_LINKS_AT_ONCE = 2**12  # antennas x users x drops; Sionna holds every ray of each
_REMEMBERED_LINKS = 2**25


class Tr38901(ChannelSource):
    """One sector with a horizontal half-wavelength array, and single-antenna users in it.

    A channel is the response at the carrier frequency. Power control is perfect: each user has
    unit mean gain over the array.

    Args:
        scenario: `umi` or `uma`.
    """

    kind, most_drops = "3gpp", 20

    def __init__(
        self, antennas: int, users: int, scenario: str = "umi", carrier_ghz: float = 3.5
    ) -> None:
        super().__init__(antennas, users)
        self.scenario = check_choice("scenario", str(scenario).lower(), ("umi", "uma"))
        self.carrier_hz = 1e9 * check_number("carrier_ghz", carrier_ghz, 0.5, 100)
        extras.sionna("phy", "channel=3gpp")
        self._family = {"umi": "UMi", "uma": "UMa"}[self.scenario]
        self.label = f"3GPP {self._family}"
        self._forget()

    def __getstate__(self) -> dict[str, Any]:
        return {k: v for k, v in vars(self).items() if k not in ("_models", "_seeded")}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._forget()

    @property
    def _phy(self) -> Any:
        return extras.sionna("phy", "channel=3gpp")

    def _forget(self) -> None:
        self._models: dict[str, Any] = {}
        # Drawing costs far more than detecting, and every SNR point asks for the same drops.
        batches = _REMEMBERED_LINKS // (self.most_drops * self.antennas * self.users)
        self._seeded = lru_cache(batches)(self._generate)

    def draw(self, drops: range, generator: torch.Generator) -> Drops:
        device = str(generator.device)
        seed = int(torch.randint(2**31, (), device=device, generator=generator))
        return Drops(self._seeded(seed, len(drops), device))

    def _generate(self, seed: int, count: int, device: str) -> torch.Tensor:
        step = max(1, _LINKS_AT_ONCE // (self.antennas * self.users))
        with extras.keeping_seeds():  # Sionna draws from its own global generators
            self._phy.config.seed = seed
            # Sionna adds the GPU's index to the seed, so each rank would draw other channels.
            if device != "cpu":
                self._phy.config.torch_rng(device).manual_seed(seed + 1)
                torch.cuda.default_generators[torch.device(device).index].manual_seed(seed + 1)
            counts = [min(step, count - start) for start in range(0, count, step)]
            h = torch.cat([self._channels(each, device) for each in counts])
        return h * power(h).mean(1, keepdim=True).rsqrt()

    def _channels(self, count: int, device: str) -> torch.Tensor:
        if device not in self._models:
            self._models[device] = self._model(device)
        model = self._models[device]
        model.reset_topology()
        topology = self._phy.channel.gen_single_sector_topology(
            count, self.users, self.scenario, precision="single", device=device
        )
        model.set_topology(*topology)
        paths: torch.Tensor = model(num_time_samples=1, sampling_frequency=1.0)[0]
        return paths.sum(-2).reshape(count, self.antennas, self.users)

    def _model(self, device: str) -> Any:
        standard, place = self._phy.channel.tr38901, {"precision": "single", "device": device}

        def array(columns: int, pattern: str) -> Any:
            return standard.AntennaArray(
                1, columns, "single", "V", pattern, self.carrier_hz, **place
            )

        return getattr(standard, self._family)(
            carrier_frequency=self.carrier_hz,
            o2i_model="low",
            ut_array=array(1, "omni"),
            bs_array=array(self.antennas, "38.901"),
            direction="uplink",
            enable_pathloss=False,
            enable_shadow_fading=False,
            **place,
        )
