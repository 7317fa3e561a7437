"""An evaluation's counts, and the two files that hold them."""

import csv
import html
import io
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from unfolded_bp.errors import UsageError, check_choice
from unfolded_bp.report.reference import Mark
from unfolded_bp.report.tables import as_html, as_text
from unfolded_bp.simulation.counts import ErrorCount, Tally
from unfolded_bp.simulation.crossing import Crossing, crossing
from unfolded_bp.simulation.monte_carlo import Point
from unfolded_bp.simulation.snr import AXES
from unfolded_bp.tools import formats
from unfolded_bp.tools.delimited import as_text_cell
from unfolded_bp.tools.files import write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

COUNTS_FILE, CSV_FILE = "counts.json", "results.csv"
_OF_THROUGHPUT = (
    "throughput_mbps",
    "throughput_low",
    "throughput_high",
    "transmissions",
    "first_bler",
)
_DIGITS = {"snr_db": "g", "es_n0_db": ".4f", "ebn0_db": ".4f", "seconds": ".4f"}


@dataclass(repr=False)
class Results:
    """What `evaluate` returns. Printed, or in a notebook, it shows its table.

    `Results.load(folder)` opens the counts of an earlier run.

    >>> results = ubp.evaluate(ubp.Link(ubp.Rayleigh(8, 4)), "mmse", [-6, -3, 0], max_bits=4e4)
    >>> results.rows[0]["bit_errors"] > results.rows[2]["bit_errors"]
    True
    >>> round(results.crossing("mmse", 0.05).snr_db)
    -3
    >>> results.plot().savefig("ber.png")
    """

    title: str
    detectors: list[str]
    ebn0_offset_db: float  # Es/N0 less Eb/N0
    points: list[Point] = field(default_factory=list)
    snr_axis: str = "es_n0"
    axis_offset_db: float = 0.0  # an SNR on that axis, less Es/N0
    metric: str = "ber"
    rate: float = 1e-4  # the error rate of interest
    reference: list[Mark] = field(default_factory=list)

    @classmethod
    def load(cls, folder: str | Path) -> "Results":
        path = Path(folder).expanduser() / COUNTS_FILE
        record = formats.read_record(
            path, formats.COUNTS, "title", "detectors", "ebn0_offset_db", "points"
        )
        del record["format_version"]
        try:
            points = [Point.from_dict(point) for point in record["points"]]
            marks = [Mark(*each) for each in record.get("reference", [])]
            return cls(**{**record, "points": points, "reference": marks})
        except (KeyError, TypeError) as error:
            raise UsageError(f"{path} is damaged: {error}") from None

    @property
    def rows(self) -> list[dict[str, Any]]:
        """One for each detector and SNR, with the columns of `results.csv`."""
        return [self._row(name, *point) for name in self.detectors for point in self.curve(name)]

    @property
    def is_coded(self) -> bool:
        return any(tally.blocks.trials for point in self.points for tally in point.tallies.values())

    @property
    def has_throughput(self) -> bool:
        return any(tally.deliveries for point in self.points for tally in point.tallies.values())

    @property
    def rate_name(self) -> str:
        return "BLER" if self.is_coded else self.metric.upper()

    def curve(self, detector: str) -> list[tuple[float, Tally]]:
        """One detector's finished points."""
        check_choice("detector", detector, self.detectors)
        return [
            (point.snr_db, point.tallies[detector])
            for point in self.points
            if detector in point.tallies and point.tallies[detector].finished
        ]

    def crossing(self, detector: str, rate: float | None = None) -> Crossing | None:
        """The SNR at which a curve falls through an error rate, as `(snr_db, low, high)`."""
        counts = [(snr, tally.scored(self.metric)) for snr, tally in self.curve(detector)]
        return crossing(counts, self.rate if rate is None else rate)

    def plot(self) -> "Figure":
        """A Matplotlib figure of the metric, or with a code of the block error rate."""
        from unfolded_bp.report import curves  # Matplotlib would delay a run's start by a second

        if (figure := curves.figure_of(self.rate_name.lower(), *self._drawn())) is None:
            raise UsageError("these results have no finished point yet")
        return figure

    def save_figures(self, folder: Path) -> None:
        from unfolded_bp.report import curves

        curves.save_figures(folder, *self._drawn())

    def save(self, folder: str | Path) -> None:
        """Write the counts, from which a run continues, and the finished points as CSV."""
        Path(folder).mkdir(parents=True, exist_ok=True)
        formats.write_record(Path(folder, COUNTS_FILE), formats.COUNTS, asdict(self))
        if rows := self.rows:
            text = io.StringIO()
            writer = csv.DictWriter(text, rows[0], lineterminator="\n")
            writer.writeheader()
            writer.writerows({key: _cell(key, value) for key, value in row.items()} for row in rows)
            write_atomically(Path(folder, CSV_FILE), text.getvalue())
        else:
            Path(folder, CSV_FILE).unlink(missing_ok=True)

    def __repr__(self) -> str:
        return f"{self.title}\n{as_text(self._table())}"

    def _repr_html_(self) -> str:
        return f"<p>{html.escape(self.title)}</p>{as_html(self._table())}"

    def _table(self) -> list[list[str]]:
        unit = {"BER": "bits", "SER": "symbols", "BLER": "blocks"}[self.rate_name]
        rows = [["detector", AXES[self.snr_axis], unit, "errors", self.rate_name, "95% interval"]]
        rows[0] += ["Mbit/s"] * self.has_throughput
        for name in self.detectors:
            for snr_db, tally in self.curve(name):
                count, mbps = tally.scored(self.metric), _throughput(tally)["throughput_mbps"]
                cells = [name, f"{snr_db:g}", f"{count.trials:,}", f"{count.errors:,}"]
                rate = ["" if mbps is None else f"{mbps:.3f}"] * self.has_throughput
                rows.append([*cells, *count.texts(), *rate])
        return rows

    def _drawn(self) -> Any:
        from unfolded_bp.report.curves import Look

        look = Look(self.title, self.snr_axis, self.metric, self.reference)
        return {name: self.curve(name) for name in self.detectors}, look

    def _row(self, detector: str, snr_db: float, tally: Tally) -> dict[str, Any]:
        symbols, es_n0_db = _rates("ser", tally.symbols), snr_db - self.axis_offset_db
        row = {
            "detector": detector,
            "snr_db": snr_db,
            "ebn0_db": es_n0_db - self.ebn0_offset_db,
            "bits": tally.bits.trials,
            "bit_errors": tally.bits.errors,
            **_rates("ber", tally.bits),
            "ser": symbols["ser"],
            "seconds": tally.seconds,
            "drops": tally.drops,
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
        if self.has_throughput:
            row |= _throughput(tally)
        row |= {"format_version": formats.COUNTS, **symbols, "es_n0_db": es_n0_db}
        row |= {"reached": dict(tally.reached), "unproved": tally.unproved}
        means = {name: total / tally.drops for name, total in tally.sums.items()}
        measured = (
            name for point in self.points for t in point.tallies.values() for name in t.sums
        )
        if taken := row.keys() & means:
            raise UsageError(f"{min(taken)} is a column of the results: rename that measure")
        return row | dict.fromkeys(measured) | means


def _rates(name: str, count: ErrorCount) -> dict[str, float]:
    low, high = count.interval()
    return {name: count.rate, f"{name}_low": float(low), f"{name}_high": high}


def _throughput(tally: Tally) -> dict[str, float | None]:
    """A point that began before deliveries were counted has none."""
    if (own := tally.deliveries) is None:
        return dict.fromkeys(_OF_THROUGHPUT)
    found = *own.throughput(tally.blocks.units), own.transmissions, own.first_bler
    return dict(zip(_OF_THROUGHPUT, found, strict=True))


def _cell(column: str, value: Any) -> Any:
    if isinstance(value, str):
        return as_text_cell(value)
    if isinstance(value, dict):
        return " ".join(f"{name}={count}" for name, count in value.items())
    return format(value, _DIGITS.get(column, ".6e")) if isinstance(value, float) else value
