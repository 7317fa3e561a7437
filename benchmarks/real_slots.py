"""What unknown noise, offsets, an interferer and unlike users cost at a block error rate of 0.1.

    python benchmarks/real_slots.py [CELL ...] [--cases NAME ...] [--receivers NAME ...]

The cases of a cell see the same bits, channels and noise, but for those of the unlike users. N0 is
given in the first case alone. A second start continues.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from receivers import CELLS, Cell, crossing

import unfolded_bp as ubp

OURS = ("layered_joint", "layered_turbo")
VARIANTS = {
    "true_ep": {"preset": "true_search", "stages": {"last": {"detector": "ep"}}},
    "ls_irc_drift": {"preset": "ls_irc", "stages": {"noise": {"drift": True}}},
}
REAL_CELLS = {
    "umi": CELLS["umi"],
    "nrx": CELLS["nrx"],
    "nrx132": CELLS["nrx"]._replace(pusch={"prbs": 132}, slots=400),
}
FOUR_USERS = {
    "umi": lambda: ubp.UMi(16, 4),
    "nrx": lambda: ubp.Tdl(4, 4, ["B100", "C300"] * 2, top_doppler_hz=[400, 100] * 2),
}


class Case(NamedTuple):
    pusch: dict[str, Any]
    receivers: tuple[str, ...]
    later_db: float = 0  # than the cell's crossing, to begin the walk at


def cases(prbs: int) -> dict[str, Case]:
    offsets = {"top_timing_offset_us": 1, "top_frequency_offset_hz": 300, "offset_domain": "time"}
    unlike = {"mcs": [5, 14, 20, 14], "power_db": [-7.5, 0, 7.5, 0], "silent": [3]}
    unlike["bands"] = [None, [0, prbs // 2], None, None]
    return {
        "given": Case({"gives_n0": True}, OURS),
        "unknown": Case({}, OURS),
        "offsets": Case(offsets, OURS),
        "interferer": Case({"interferers": 1}, (*OURS, "true_search", "ls_irc", "ls_irc_drift"), 2),
        **{
            name: Case(unlike | {"counted": user}, (*OURS, "true_ep"), later_db)
            for user, (name, later_db) in enumerate({"qpsk": -2, "16qam": -2, "64qam": -6}.items())
        },
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cells", nargs="*", default=["umi", "nrx"])
    parser.add_argument("--cases", nargs="+", default=[*cases(0)])
    parser.add_argument("--receivers", nargs="+")
    parser.add_argument("--out", type=Path, default=Path("runs/real_slots"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", ubp.DetectorWarning)
    for title in options.cells:
        source, pusch, slots, start_db = REAL_CELLS[title]
        for label in options.cases:
            case = cases(pusch.get("prbs", 4))[label]
            own = FOUR_USERS[title[:3]] if "counted" in case.pusch else source
            cell = Cell(
                own, pusch | {"gives_n0": False} | case.pusch, slots, start_db + case.later_db
            )
            link = ubp.SlotLink(own(), pusch=cell.pusch)
            for name in (each for each in case.receivers if each in (options.receivers or [each])):
                out = options.out / title / label / name
                found = crossing(link, cell, name, VARIANTS.get(name, name), out)
                print(f"{title:<8}{label:<12}{name:<15}{found}", flush=True)


if __name__ == "__main__":
    main()
