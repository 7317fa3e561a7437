"""The Es/N0 at which receivers reach a block error rate of 0.1, cell by cell.

    python benchmarks/receivers.py [CELL ...] [--receivers NAME_OR_RUN ...] [--out FOLDER]

`parts` among the receivers stands for the shipped `layered_joint` with stages left out, and
untrained. The cell `flat` counts bit errors on the paper's link instead. A second start continues.
"""

import argparse
import math
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import unfolded_bp as ubp
from unfolded_bp.detectors import weights

RATE, STEP_DB, BLOCK_ERRORS = 0.1, 0.5, 100
RECEIVERS = ["true_search", "layered_turbo", "layered_joint", "lmmse_search", "ls_mmse"]
HIGHEST_DB = 24


class Cell(NamedTuple):
    source: Callable[[], ubp.ChannelSource]
    pusch: dict[str, Any]
    slots: int  # at least, at each point
    start_db: float


CELLS = {
    "nrx": Cell(
        lambda: ubp.Tdl(4, 2, ["B100", "C300"], top_doppler_hz=[400, 100]), {"prbs": 24}, 800, 4
    ),
    "mdx": Cell(lambda: ubp.Tdl(16, 4, "A", [10, 300], 325), {"prbs": 24}, 400, -3),
    "umi": Cell(lambda: ubp.UMi(16, 8), {}, 400, -1),
    "full": Cell(lambda: ubp.UMi(4, 4), {}, 800, 8),
    "fast": Cell(lambda: ubp.UMa(16, 8, top_speed=30, indoor_share=0), {}, 400, -0.5),
    "large": Cell(lambda: ubp.UMi(64, 12, rows=4), {"mcs": 20}, 128, -1),
    "weak": Cell(lambda: ubp.UMi(16, 8), {"mcs": 5}, 400, -10),
}


def parts() -> dict[str, Any]:
    """Nothing is trained anew for these."""
    shipped = ubp.load_receiver("layered_joint")

    def without(*names: str) -> ubp.Receiver:
        stages = {k: v for k, v in shipped.description["stages"].items() if k not in names}
        receiver, values = ubp.load_receiver({"stages": stages}), weights.values_of(shipped)
        weights.assign(receiver, {name: values[name] for name in weights.values_of(receiver)})
        return receiver

    second = ("first", "data", "data_beams", "data_noise")
    last = {"family": "Detect", "detector": "layered_search"}
    return {
        "least_squares": {"stages": {"ls": {"family": "LeastSquares"}, "last": last}},
        "fixed_spectra": {"stages": {"pilots": {"family": "Wiener"}, "last": last}},
        "wiener": without("pilot_beams", *second),
        "wiener_beams": without(*second),
        "untrained": {"preset": "layered_joint", "pretrained": False},
    }


def crossing(link: ubp.SlotLink, cell: Cell, name: str, receiver: Any, out: Path) -> str:
    """Walk along the grid until two neighbours enclose the rate. A few slots find the way."""

    def row_at(snr_db: float, slots: int, errors: int) -> dict[str, Any]:
        stop = {"min_drops": slots, "block_errors": errors}
        stop["max_bits"] = (slots if errors == 1 else 8 * slots) * link.bits_per_drop
        results = ubp.evaluate(
            link, {name: receiver}, snr_db, out=out, convergence={"vectors": 0}, **stop
        )
        return next(row for row in results.rows if row["snr_db"] == snr_db)

    low = cell.start_db
    for stop in ((cell.slots // 8, 1), (cell.slots, BLOCK_ERRORS)):
        while (above := row_at(low, *stop))["bler"] < RATE:
            low -= STEP_DB
        while (below := row_at(low + STEP_DB, *stop))["bler"] >= RATE:
            above, low = below, low + STEP_DB
            if low > HIGHEST_DB:
                return f"not by {low:g} dB"

    def at(column: str) -> float:
        first, second = above[column], below[column]
        return low + STEP_DB * math.log(first / RATE) / math.log(first / second)

    counts = (f"{row['block_errors']} of {row['blocks']}" for row in (above, below))
    return (
        f"{at('bler'):6.2f} dB [{at('bler_low'):.2f}, {at('bler_high'):.2f}]  "
        f"{' and '.join(counts)} at {low:g} and {low + STEP_DB:g} dB  "
        f"{1e3 * above['seconds'] / above['drops']:.0f} ms a slot"
    )


def flat(out: Path, chosen: dict[str, Any] | None) -> None:
    """64 x 48 with QPSK at -3 dB, 48 pilots and 144 vectors of data a channel."""
    joint, ls = {"preset": "layered_joint"}, {"preset": "ls_mmse"}
    paper, search = ({"stages": {"last": {"detector": d}}} for d in ("layered", "layered_search"))
    receivers = chosen or {
        "true_search": "true_search",
        "lmmse_search": "lmmse_search",
        "layered_joint": joint,
        "layered_joint, covariance": joint | {"covariance": True},
        "least squares, search": ls | search,
        "layered_joint, layered": joint | paper,
        "layered_joint, layered, covariance": joint | paper | {"covariance": True},
        "least squares, layered, covariance": ls | paper | {"covariance": True},
    }
    link = ubp.SlotLink(ubp.OneRing(64, 48), flat={})
    stop = {"min_drops": 1000, "max_bits": 1000 * link.bits_per_drop}
    print(ubp.evaluate(link, receivers, -3, out=out, convergence={"vectors": 0}, **stop))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cells", nargs="*", default=[*CELLS, "flat"])
    parser.add_argument("--receivers", nargs="+", default=RECEIVERS)
    parser.add_argument("--out", type=Path, default=Path("runs/slots"))
    options = parser.parse_args()
    warnings.simplefilter("ignore", ubp.DetectorWarning)
    receivers = {Path(each).name: each for each in options.receivers if each != "parts"}
    receivers |= parts() if "parts" in options.receivers else {}
    for title in options.cells:
        if title == "flat":
            flat(options.out / title, None if options.receivers == RECEIVERS else receivers)
            continue
        link = ubp.SlotLink((cell := CELLS[title]).source(), pusch=cell.pusch)
        for name, receiver in receivers.items():
            found = crossing(link, cell, name, receiver, options.out / title / name)
            print(f"{title:<6}{name:<15}{found}", flush=True)


if __name__ == "__main__":
    main()
