"""layered_search against EP and maximum likelihood: python benchmarks/search.py [PART ...]

`rows` prints errors and time on nine links. docs/results/detectors.md names the CDL-A file.
"""

import argparse
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import torch
from timing import ours, processor, race

import unfolded_bp as ubp
from unfolded_bp.detectors.calibration import Calibration
from unfolded_bp.training.calibrate import calibrate
from unfolded_bp.training.loss import cross_entropy
from unfolded_bp.training.validation import Cell

SEED = 2024  # no structure or threshold was chosen on it
DAMPINGS = (0.8, 0.95, 0.99)
# EP gets whichever damping does best on the very samples that it is scored on.
EPS = {f"ep {d}": {"preset": "ep", "stages": {"ep": {"damping": d}}} for d in DAMPINGS}
K_BEST_1024 = {"preset": "kbest", "stages": {"search": {"paths": 1024}}}


class Row(NamedTuple):
    link: ubp.Link
    snr_db: float
    drops: int
    near_1e_3: tuple[float, ...]  # SNRs around the crossing; empty where `ml` proves too little
    ep_near_1e_2: float  # the SNRs at which EP's BER is about that
    ep_near_1e_1: float


def all_rows(cdl: Path | None) -> dict[int, Row]:
    link, iid = ubp.Link, ubp.Rayleigh
    rows = {
        1: Row(link(ubp.OneRing(64, 48)), -5, 10000, (-7, -6, -4.5, -3.5), -8.5, -13.5),
        2: Row(link(ubp.OneRing(64, 48), "16qam"), 0, 3000, (0, 1), -0.8, -4.5),
        3: Row(link(ubp.Kronecker(32, 16), "16qam"), 7, 30000, (5, 6), 5.3, 1),
        5: Row(link(iid(16, 16), "64qam"), 16, 30000, (13, 14), 14.7, 9.5),
        6: Row(link(iid(32, 32), "16qam"), 3, 10000, (), 3, -0.5),
        7: Row(link(iid(32, 48)), -1, 6000, (), -3, -7.5),
        8: Row(link(iid(64, 64), "16qam"), 1, 4000, (), 0, -3.7),
        9: Row(link(iid(128, 128), "16qam"), -2, 1000, (), -3.2, -6.7),
    }
    if cdl is not None:
        source = ubp.ChannelFile(cdl, axes=["users", "antennas", "samples"], part="test")
        rows[4] = Row(link(source), 8, 4000, (11, 12, 13), 13.5, 8.5)
    return dict(sorted(rows.items()))


def count(link: ubp.Link, detectors: Any, snr_db: Any, drops: int) -> ubp.Results:
    bits = drops * link.bits_per_drop
    return ubp.evaluate(link, detectors, snr_db, max_bits=bits, min_drops=drops, seed=SEED)


def best_ep(by_name: dict[str, Any]) -> Any:
    return min((by_name[name] for name in EPS), key=lambda row: row["bit_errors"])


def shown(row: dict[str, Any]) -> str:
    return f"{row['bit_errors']:>7,} [{row['ber_low']:.1e}, {row['ber_high']:.1e}]"


def errors_and_time(rows: dict[int, Row]) -> None:
    for link, snr_db, drops, *_ in rows.values():
        names = ("mmse", "layered_plus", "kbest", "layered_search")
        sources = {name: name for name in names} | EPS
        results = count(link, sources, snr_db, drops)
        found, bits = (
            {row["detector"]: row for row in results.rows},
            link.constellation.bits_per_symbol,
        )
        listed = [*names, best_ep(found)["detector"]]
        batch = link.draw(max(100, min(2000, drops // 10)), snr_db, SEED)
        times = race(
            {name: [ours(ubp.load_detector(sources[name], bits), batch)] for name in listed}, 3
        )
        print(f"{results.title}, {snr_db} dB, {found['mmse']['bits']:,} bits")
        for name in listed:
            reached = " ".join(
                f"{n} {v / drops:.1%}" for n, v in [*found[name]["reached"].items()][1:]
            )
            print(
                f"  {name:<15} {shown(found[name])} {times[name]:>7.0f} us  {reached}", flush=True
            )


def distance_to_ml(rows: dict[int, Row]) -> None:
    for number, row in rows.items():
        if row.near_1e_3:
            best = K_BEST_1024 if number == 2 else "ml"  # there it proves almost nothing
            detectors = {"layered_search": "layered_search", "best": best}
            limits = {
                "bit_errors": 1500 if number > 2 else 500,
                "max_bits": 4e6 if number == 1 else 2e6,
            }
            results = ubp.evaluate(row.link, detectors, row.near_1e_3, seed=SEED, **limits)
            print(results.title)
            for each in results.rows:
                print(
                    f"  {each['detector']:<15} {each['snr_db']:>4} dB {shown(each)} "
                    f"of {each['bits']:,}, unproved {each['unproved']} of {each['drops']}"
                )
            for rate in (1e-3, 1e-4)[: 1 + (number == 1)]:
                print(
                    f"  at {rate:g}:",
                    *(results.crossing(name, rate) for name in detectors),
                    flush=True,
                )
    if 6 in rows:
        results = count(rows[6].link, "layered_search", [1.97, 2.97, 3.97], 20000)
        print(results, results.crossing("layered_search", 1e-3), sep="\n", flush=True)


@torch.no_grad()
def soft_output(rows: dict[int, Row]) -> None:
    """Millibits a bit. layered_search is as shipped; EP gets the calibration that fits best."""
    for row in rows.values():
        for snr_db, share in ((row.ep_near_1e_2, 4), (row.ep_near_1e_1, 12)):
            batch, line = row.link.draw(row.drops // share, snr_db, SEED), {}
            for name, source in {"layered_search": {"preset": "layered_search"}, **EPS}.items():
                raw = source | ({"calibration": None} if name in EPS else {})
                llr = ubp.load_detector(raw, batch.bits.shape[-1])(batch.y, batch.h, batch.n0)
                errors = int(((llr > 0) != batch.bits).sum())
                if name in EPS:
                    calibrate(fitted := Calibration(), [(Cell("", errors, 0, 1), llr, batch.bits)])
                    llr = fitted(llr)
                line[name] = float(cross_entropy(llr, batch.bits).mean()) * 1000 / 0.6931, errors
            own, ep = line.pop("layered_search"), min(line.values())
            print(
                f"{row.link.title} at {snr_db:>5} dB, {batch.bits.numel():>7,} bits: "
                f"{own[0]:6.1f} against EP's {ep[0]:6.1f}; "
                f"errors {own[1]:,} against {min(e for _, e in line.values()):,}",
                flush=True,
            )


def other_links() -> Iterator[tuple[ubp.Link, int]]:
    from unfolded_bp.channels.tr38901 import Tr38901

    yield ubp.Link(Tr38901(64, 32), "16qam", 8), 40
    yield ubp.Link(ubp.OneRing(64, 48), estimator={"method": "ls"}), 300
    yield ubp.Link(ubp.OneRing(64, 32), "16qam", estimator={"method": "mmse"}), 300
    yield ubp.Link(ubp.Rayleigh(16, 8), "256qam"), 2000
    yield ubp.Link(ubp.Rayleigh(2, 2), "16qam"), 20000
    yield ubp.Link(ubp.Rayleigh(4, 4)), 10000
    yield ubp.Link(ubp.OneRing(256, 192)), 16
    yield ubp.Link(ubp.Kronecker(64, 32, 0.9, 0.9), "16qam"), 300


def never_behind(rows: dict[int, Row]) -> None:
    """From -15 to 50 dB: errors of layered_search, EP, layered_plus and mmse."""
    links = [(row.link, max(30, row.drops // 30)) for row in rows.values()]
    for link, drops in [*links, *other_links()]:
        snrs = [-15, -10, -5, 0, 5, 10, 15, 20, 30, 50]
        results = count(
            link,
            {name: name for name in ("layered_search", "layered_plus", "mmse")} | EPS,
            snrs,
            drops,
        )
        print(f"{results.title}, {results.rows[0]['bits']:,} bits")
        for snr_db in snrs:
            found = {row["detector"]: row for row in results.rows if row["snr_db"] == snr_db}
            listed = found["layered_search"], best_ep(found), found["layered_plus"], found["mmse"]
            rivals = [found["mmse"]] + [listed[1]] * (listed[1]["ber"] < 0.1)
            behind = any(listed[0]["ber_low"] > rival["ber_high"] for rival in rivals)
            counts = "/".join(str(row["bit_errors"]) for row in listed)
            print(f"  {snr_db}: {counts}{' BEHIND' * behind}", end="", flush=True)
        print()


def wrong_noise(rows: dict[int, Row]) -> None:
    def told(source: Any, bits: int, factor: float) -> Any:
        detector = ubp.load_detector(source, bits)
        return lambda y, h, n0: detector(y, h, factor * n0)

    for link, snr_db, drops, *_ in list(rows.values())[:5]:
        bits = link.constellation.bits_per_symbol
        rivals = {f"n0 x {f}": told("layered_search", bits, f) for f in (0.5, 1, 2)}
        found = {r["detector"]: r for r in count(link, rivals | EPS, snr_db, drops // 2).rows}
        cells = [*(found[name] for name in rivals), best_ep(found)]
        line = (
            f"{r['detector']}: {r['bit_errors']} ({1e6 * r['seconds'] / r['drops']:.0f} us)"
            for r in cells
        )
        print(f"{link.title}, {cells[0]['bits']:,} bits:", *line, sep="  ", flush=True)


def what_each_part_adds(rows: dict[int, Row]) -> None:
    """The first search alone, the same four lists without any layer, and the untrained whole."""
    untrained = {"preset": "layered_search", "pretrained": False}
    stages = ubp.load_detector(untrained).description["stages"]
    plain = {name: {**each, "guide": 0} for name, each in stages.items() if each["family"] != "Ep"}
    detectors = {
        "short": {"stages": {"short": stages["short"]}},
        "searches": {"stages": plain},
        "untrained": untrained,
        "shipped": "layered_search",
    }
    for link, snr_db, drops, *_ in rows.values():
        found = count(link, detectors, snr_db, drops // 2).rows
        print(
            f"{link.title}, {found[0]['bits']:,} bits:",
            {r["detector"]: r["bit_errors"] for r in found},
            flush=True,
        )


PARTS = {
    "rows": errors_and_time,
    "ml": distance_to_ml,
    "soft": soft_output,
    "range": never_behind,
    "noise": wrong_noise,
    "parts": what_each_part_adds,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["rows"], help=f"of {', '.join(PARTS)}")
    parser.add_argument("--cdl", type=Path, help="the file of the CDL-A link")
    parser.add_argument(
        "--rows", type=int, nargs="+", default=range(1, 10), help="counted as the manual lists them"
    )
    options = parser.parse_args()
    warnings.simplefilter("ignore", ubp.DetectorWarning)
    rows = {k: row for k, row in all_rows(options.cdl).items() if k in options.rows}
    print(processor())
    for part in options.parts:
        print(f"\n{part}")
        PARTS[part](rows)


if __name__ == "__main__":
    main()
