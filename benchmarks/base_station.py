"""The Es/N0 at which receivers reach a block error rate of 0.1 with one user on four antennas.

    python benchmarks/base_station.py [CASE ...] [--receivers NAME ...] [--iterations 50]

These are the cases in which srsRAN's receiver was measured, with 50 iterations of its decoder. N0
is not given. Each case is repeated with offsets of exactly 1 µs and 400 Hz and random signs: as
turns of each element, and in the time domain, where subcarriers also leak into each other.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import torch
from receivers import Cell, crossing

import unfolded_bp as ubp
from unfolded_bp.simulation.impairments import Impairments
from unfolded_bp.simulation.offsets import Offsets

CHANNELS = {"a": ("A", 30, 10), "c": ("C", 300, 100)}
CASES: dict[str, tuple[str, dict[str, Any], float]] = {
    "a1": ("a", {"layers": 1}, 4),
    "a2": ("a", {"layers": 2}, 4.5),
    "c1": ("c", {"layers": 1}, 3),
    "c2": ("c", {"layers": 2}, 4),
    "256qam": ("a", {"layers": 2, "mcs": 24, "mcs_table": 2}, 20),
}
OFFSETS = {"top_timing_offset_us": 1, "top_frequency_offset_hz": 400}
AIR = {"none": {}, "turns": OFFSETS, "offsets": OFFSETS | {"offset_domain": "time"}}


class AtTheLimits(Impairments):
    def offsets(self, slots: int, generator: torch.Generator) -> Offsets:
        late, high = super().offsets(slots, generator)
        return Offsets(
            self.top_timing_offset_us * late.sign(), self.top_frequency_offset_hz * high.sign()
        )


def link_of(case: str, options: dict[str, Any]) -> ubp.SlotLink:
    channel, pusch, _ = CASES[case]
    source = ubp.Tdl(4, 1, *CHANNELS[channel])
    link = ubp.SlotLink(source, pusch={"prbs": 24, "gives_n0": False} | pusch | options)
    link.impairments = AtTheLimits(**vars(link.impairments))
    return link


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=[*CASES])
    parser.add_argument("--receivers", nargs="+", default=["ls_irc"])
    parser.add_argument("--iterations", type=int, default=50)
    parser.add_argument("--out", type=Path, default=Path("runs/base_station"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", ubp.DetectorWarning)
    for case in options.cases:
        for label, offsets in AIR.items():
            link = link_of(case, offsets | {"iterations": options.iterations})
            out = options.out / f"{case}_{label}_{options.iterations}"
            cell = Cell(lambda: link.source, {}, 1600, CASES[case][2])  # noqa: B023
            for name in options.receivers:
                found = crossing(link, cell, name, name, out / name)
                print(f"{case:<8}{label:<9}{name:<15}{found}", flush=True)


if __name__ == "__main__":
    main()
