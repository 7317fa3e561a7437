"""The terminal's table, line by line as a run goes on."""

from unfolded_bp.report.results import Results
from unfolded_bp.simulation.counts import Tally
from unfolded_bp.simulation.monte_carlo import Point
from unfolded_bp.simulation.snr import AXES


def header(results: Results, coded: bool, has_throughput: bool) -> str:
    unit, other = "symbols" if results.metric == "ser" else "bits", "Eb/N0"
    if results.snr_axis != "es_n0":
        other = "Es/N0"
    cells = [AXES[results.snr_axis], other, "drops", unit, "errors", results.metric.upper()]
    extra = f"  {'coded BER':>9} {'blocks bad':>10} {'BLER':>9}  95% interval" if coded else ""
    extra += f"{'Mbit/s':>18}" * has_throughput
    return _line(results, "detector", [*cells, "95% interval", "us/vector"]) + extra


def lines(results: Results, point: Point, bits_per_vector: float) -> list[str]:
    """One line for each detector at a finished point."""
    shown = []
    for name, tally in point.tallies.items():
        if not tally.finished:
            continue
        count = tally.symbols if results.metric == "ser" else tally.bits
        below = results.ebn0_offset_db if results.snr_axis == "es_n0" else results.axis_offset_db
        cells = [
            f"{point.snr_db:z.2f}".removesuffix("0"),
            f"{point.snr_db - below:z.1f}",
            *(f"{each:,}" for each in (count.drops, count.trials, count.errors)),
            *count.texts(),
            f"{1e6 * tally.seconds * bits_per_vector / tally.bits.trials:.1f}",
        ]
        line = _line(results, name, cells)
        if tally.blocks.trials:
            line += f"  {tally.decoded_bits.texts()[0]:>9} {tally.blocks.errors:>10,}"
            line += " {:>9}  {}".format(*tally.blocks.texts())
        if tally.deliveries is not None:
            line += f" {tally.deliveries.throughput(tally.blocks.units).mbps:>9.3f}"
        shown.append(line + _searches(tally))
    return shown


def crossings(results: Results) -> list[str]:
    """Each detector's SNR at the error rate of interest."""
    axis = AXES[results.snr_axis]
    shown = [f"{axis} at {results.rate_name} {results.rate:g}, with its 95% interval:"]
    for name in results.detectors:
        if (found := results.crossing(name)) is None:
            text = "not crossed between two points with errors"
        else:
            low, high = ("?" if end is None else f"{end:.2f}" for end in found[1:])
            text = f"{found.snr_db:6.2f} dB  [{low}, {high}]"
        shown.append(f"  {name:<{_name_width(results)}} {text}")
    return shown


def _searches(tally: Tally) -> str:
    if not tally.reached:
        return ""
    (_, vectors), *later = tally.reached.items()
    if tally.unproved is not None:
        return f"  {tally.unproved:,} of {vectors:,} vectors unproved"
    shares = ", ".join(f"{name} {count / vectors:.1%}" for name, count in later)
    return f"  reached: {shares}" if later else ""


def _name_width(results: Results) -> int:
    return max(len(name) for name in ["detector", *results.detectors])


def _line(results: Results, name: str, cells: list[str]) -> str:
    widths = (6, 6, 9, 12, 9, 10, 21, 10)
    aligned = (f"{cell:>{width}}" for cell, width in zip(cells, widths, strict=True))
    return " ".join([f"{name:<{_name_width(results)}}", *aligned])
