"""The terminal's tables."""

from unfolded_bp.report.results import Results
from unfolded_bp.simulation.counts import ErrorCount
from unfolded_bp.simulation.crossing import crossing
from unfolded_bp.simulation.monte_carlo import Point


def header(results: Results, coded: bool) -> str:
    cells = ["Es/N0", "Eb/N0", "drops", "bits", "errors", "BER", "95% interval", "us/vector"]
    extra = f"  {'coded BER':>9} {'blocks bad':>10} {'BLER':>9}  95% interval" if coded else ""
    return _line(results, "detector", cells) + extra


def lines(results: Results, point: Point, bits_per_vector: int) -> list[str]:
    """One line for each detector at a finished point."""
    shown = []
    for name, tally in point.tallies.items():
        bits = tally.bits
        cells = [
            f"{point.snr_db:.1f}",
            f"{point.snr_db - results.ebn0_offset_db:.1f}",
            *(f"{count:,}" for count in (bits.drops, bits.trials, bits.errors)),
            _rate(bits),
            _interval(bits),
            f"{1e6 * tally.seconds * bits_per_vector / bits.trials:.1f}",
        ]
        line = _line(results, name, cells)
        if tally.blocks.trials:
            line += f"  {_rate(tally.decoded_bits):>9} {tally.blocks.errors:>10,}"
            line += f" {_rate(tally.blocks):>9}  {_interval(tally.blocks)}"
        shown.append(line)
    return shown


def crossings(results: Results, rate: float) -> list[str]:
    """Each detector's SNR at the error rate of interest."""
    curves = {name: results.curve(name) for name in results.detectors}
    coded = any(tally.blocks.trials for curve in curves.values() for _, tally in curve)
    shown = [f"Es/N0 at {'BLER' if coded else 'BER'} {rate:g}, with its 95% interval:"]
    for name, curve in curves.items():
        found = crossing([(snr, tally.judged) for snr, tally in curve], rate)
        if found is None:
            text = "not crossed between two points with errors"
        else:
            low, high = ("?" if end is None else f"{end:.2f}" for end in found[1:])
            text = f"{found.snr_db:6.2f} dB  [{low}, {high}]"
        shown.append(f"  {name:<{_name_width(results)}} {text}")
    return shown


def _name_width(results: Results) -> int:
    return max(len(name) for name in ["detector", *results.detectors])


def _line(results: Results, name: str, cells: list[str]) -> str:
    widths = (6, 6, 9, 12, 9, 10, 21, 10)
    aligned = (f"{cell:>{width}}" for cell, width in zip(cells, widths, strict=True))
    return " ".join([f"{name:<{_name_width(results)}}", *aligned])


def _rate(count: ErrorCount) -> str:
    return f"{count.rate:.2e}" if count.errors else f"<{count.interval().high:.2e}"


def _interval(count: ErrorCount) -> str:
    return "[{:.2e}, {:.2e}]".format(*count.interval())
