"""An evaluation's counts, and the two files that hold them."""

import csv
import io
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

from unfolded_bp.errors import UsageError
from unfolded_bp.files import read_record, write_atomically, write_record
from unfolded_bp.simulation.counts import ErrorCount, Tally
from unfolded_bp.simulation.monte_carlo import Point

COUNTS_FILE, CSV_FILE = "counts.json", "results.csv"
FORMAT_VERSION = 1


@dataclass
class Results:
    """The points of one run, finished or not."""

    title: str
    detectors: list[str]
    ebn0_offset_db: float  # Es/N0 less Eb/N0
    points: list[Point] = field(default_factory=list)

    @classmethod
    def load(cls, folder: Path) -> "Results":
        keys = ("title", "detectors", "ebn0_offset_db", "points")
        record = read_record(folder / COUNTS_FILE, FORMAT_VERSION, *keys)
        try:
            points = [Point.from_dict(point) for point in record["points"]]
        except (KeyError, TypeError) as error:
            raise UsageError(f"{folder / COUNTS_FILE} is damaged: {error}") from None
        return cls(record["title"], record["detectors"], record["ebn0_offset_db"], points)

    def save(self, folder: Path) -> None:
        """Write the counts, from which a run continues, and the finished points as CSV."""
        write_record(folder / COUNTS_FILE, FORMAT_VERSION, asdict(self))
        rows = [self.row(name, *point) for name in self.detectors for point in self.curve(name)]
        if rows:
            text = io.StringIO()
            writer = csv.DictWriter(text, rows[0], lineterminator="\n")
            writer.writeheader()
            writer.writerows(rows)
            write_atomically(folder / CSV_FILE, text.getvalue())

    def curve(self, detector: str) -> list[tuple[float, Tally]]:
        """One detector's finished points."""
        return [
            (point.snr_db, point.tallies[detector])
            for point in self.points
            if point.finished and detector in point.tallies
        ]

    def row(self, detector: str, snr_db: float, tally: Tally) -> dict[str, Any]:
        row = {
            "detector": detector,
            "snr_db": f"{snr_db:g}",
            "ebn0_db": f"{snr_db - self.ebn0_offset_db:.4f}",
            "bits": tally.bits.trials,
            "bit_errors": tally.bits.errors,
            **_rates("ber", tally.bits),
            "ser": _rates("ser", tally.symbols)["ser"],
            "seconds": f"{tally.seconds:.4f}",
            "drops": tally.bits.drops,
            "independent_units": tally.bits.units,
            "symbol_errors": tally.symbols.errors,
            "upper_limit": int(tally.bits.errors == 0),
        }
        if tally.blocks.trials:
            row["decoded_bits"] = tally.decoded_bits.trials
            row["decoded_bit_errors"] = tally.decoded_bits.errors
            row |= _rates("coded_ber", tally.decoded_bits)
            row |= {"blocks": tally.blocks.trials, "block_errors": tally.blocks.errors}
            row |= _rates("bler", tally.blocks)
        return {**row, "format_version": FORMAT_VERSION}


def _rates(name: str, count: ErrorCount) -> dict[str, str]:
    """A rate and its interval. Without errors the rate is the upper limit, never 0."""
    low, high = count.interval()
    values = {name: count.rate or high, f"{name}_low": low, f"{name}_high": high}
    return {key: f"{value:.6e}" for key, value in values.items()}
