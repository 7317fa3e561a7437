"""Block errors against the time from slot to bits: python benchmarks/slot_frontier.py OUT"""

import argparse
import warnings
from pathlib import Path
from typing import Any

from receivers import parts
from slot_speed import SLOTS, cells, in_batches, slots_of
from timing import processor, race

import unfolded_bp as ubp
from unfolded_bp.report.style import line_styles, new_figure, save
from unfolded_bp.tools import extras

SIONNA = "Sionna's default"
TITLES = {"nrx": "4 x 2, TDL, 132 PRB", "umi, 12 PRB": "16 x 8, UMi, 12 PRB"}


def measure(link: ubp.SlotLink, snr_db: float, slots: int, out: Path) -> list[dict[str, Any]]:
    """Sionna's receiver is slow and loses most blocks, so a tenth of the slots serves for it."""
    transmitter, given = link.transmitter(), slots_of(link, snr_db, SLOTS)
    sources = {name: name for name in ("ls_mmse", "ls_irc", "layered_joint", "layered_turbo")}
    sources["pilots only"] = parts()["wiener_beams"]
    own = {name: ubp.PuschReceiver(transmitter, source) for name, source in sources.items()}
    sionna = extras.sionna("phy.nr", "this benchmark").PUSCHReceiver(transmitter)
    rows = []
    for name, receivers, count in (("own", own, slots), ("sionna", {SIONNA: sionna}, slots // 10)):
        stop = {"min_drops": count, "max_bits": count * link.bits_per_drop}
        options = {"out": out / name, "convergence": {"vectors": 0}}
        rows += ubp.evaluate(link, receivers, snr_db, **options, **stop).rows
    jobs = {name: in_batches(each, *given, (4, 8)) for name, each in own.items()}
    us = race(jobs | {SIONNA: in_batches(sionna, *given, (1, 2, 4), 4)}, 3)
    return [row | {"ms": us[row["detector"]] / 1e3} for row in rows]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="folder for the counts and slot_frontier.png")
    parser.add_argument("--slots", type=int, default=600)
    options = parser.parse_args()
    warnings.simplefilter("ignore", ubp.DetectorWarning)
    figure, panels = new_figure(9.0, 4.0, columns=2)
    print(processor())
    for axes, (title, (link, snr_db)) in zip(panels, cells().items(), strict=True):
        rows = measure(link, snr_db, options.slots, options.out / title[:3])
        styles = line_styles(row["detector"] for row in rows)
        for row in rows:
            name, ms, low, high = (row[key] for key in ("detector", "ms", "bler_low", "bler_high"))
            axes.plot(ms, row["bler"], label=name, **styles[name] | {"linestyle": ""})
            axes.vlines(ms, low, high, color=styles[name]["color"], linewidth=1)
            print(
                f"{title:<13}{name:<18}{ms:>7.1f} ms {row['block_errors']:>5} of {row['blocks']:<5}"
                f" {row['bler']:.3f} [{low:.3f}, {high:.3f}]"
            )
        axes.set(xscale="log", yscale="log", xlabel="Milliseconds from slot to bits (one thread)")
        axes.set_title(f"{TITLES[title]}, $E_s/N_0$ = {snr_db:g} dB", fontsize=10)
    panels[0].set_ylabel("Block error rate")
    panels[1].legend(loc="lower right", fontsize=9)
    save(figure, options.out / "slot_frontier")


if __name__ == "__main__":
    main()
