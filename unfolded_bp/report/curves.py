"""Error rate against SNR."""

from collections.abc import Mapping
from pathlib import Path

from matplotlib.figure import Figure

from unfolded_bp.report.style import line_styles, new_figure, save
from unfolded_bp.simulation.counts import ErrorCount, Tally

Curves = Mapping[str, list[tuple[float, Tally]]]
_FIGURES = {
    "bits": ("ber", "Bit error rate"),
    "decoded_bits": ("coded_ber", "Bit error rate after decoding"),
    "blocks": ("bler", "Block error rate"),
}


def save_figures(folder: Path, curves: Curves, title: str) -> None:
    """`ber`, and for a coded link `coded_ber` and `bler`, each as PNG and PDF."""
    for kind, (stem, label) in _FIGURES.items():
        counted = {
            name: [(snr, getattr(tally, kind)) for snr, tally in curve]
            for name, curve in curves.items()
            if curve and getattr(curve[0][1], kind).trials
        }
        if counted:
            save(error_rate_figure(counted, title, label), folder / stem)


def error_rate_figure(
    curves: Mapping[str, list[tuple[float, ErrorCount]]], title: str, label: str
) -> Figure:
    """Curves with their 95% intervals. A point without errors is drawn as an upper limit."""
    figure, (axes,) = new_figure(height=4.4 + 0.06 * len(curves))
    lowest, any_limit = 1.0, False
    for name, style in line_styles(curves).items():
        ordered = sorted(curves[name], key=lambda point: point[0])
        seen = [(snr, count.rate, *count.interval()) for snr, count in ordered if count.errors]
        limits = [(snr, count.interval().high) for snr, count in ordered if not count.errors]
        snrs, rates, lows, highs = zip(*seen, strict=True) if seen else ((),) * 4
        axes.plot(snrs, rates, label=name, **style)
        axes.vlines(snrs, lows, highs, color=style["color"], linewidth=0.9)
        for snr, limit in limits:
            axes.plot(snr, limit, "v", color=style["color"], markerfacecolor="none")
        lowest = min([lowest, *rates, *(limit for _, limit in limits)])
        any_limit |= bool(limits)
    if any_limit:
        axes.plot([], [], "v", color="0.3", markerfacecolor="none", label="no errors: upper limit")
    axes.set(yscale="log", xlabel="$E_s/N_0$ (dB)", ylabel=label)
    axes.set_ylim(lowest / 2, min(1.0, axes.get_ylim()[1]))
    axes.set_title(title, fontsize=10)
    columns = 4 if max(map(len, curves)) < 10 and not any_limit else 3
    columns = 2 if max(map(len, curves)) > 22 else columns
    figure.legend(loc="outside lower center", ncols=columns, fontsize=9, frameon=False)
    return figure
