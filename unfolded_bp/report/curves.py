"""Error rate and throughput against SNR."""

import textwrap
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from unfolded_bp.report.reference import Mark
from unfolded_bp.report.style import line_styles, new_figure, save
from unfolded_bp.simulation.counts import ErrorCount, Tally

Curves = Mapping[str, list[tuple[float, Tally]]]
_TITLE_WIDTH = 68  # characters that fit over the axes
_FIGURES = {
    "ber": ("bits", "Bit error rate"),
    "ser": ("symbols", "Symbol error rate"),
    "coded_ber": ("decoded_bits", "Bit error rate after decoding"),
    "bler": ("blocks", "Block error rate"),
}
_AXES = {
    "es_n0": "$E_s/N_0$ (dB)",
    "eb_n0": "$E_b/N_0$ (dB)",
    "received": "Received SNR, $M E_s/N_0$ (dB)",
}


class Look(NamedTuple):
    """What a figure shows beside its curves."""

    title: str = ""
    snr_axis: str = "es_n0"
    metric: str = "ber"
    reference: Sequence[Mark] = ()


def save_figures(folder: Path, curves: Curves, look: Look) -> None:
    """As PNG and PDF: `ber`, `ser` if that is the metric, and those of a code or of 5G slots."""
    for stem in dict.fromkeys(("ber", look.metric, "coded_ber", "bler")):
        if (figure := figure_of(stem, curves, look)) is not None:
            save(figure, folder / stem)
    if (figure := throughput_figure(curves, look)) is not None:
        save(figure, folder / "throughput")


def figure_of(stem: str, curves: Curves, look: Look) -> Figure | None:
    """One of those figures, or None if nothing was counted for it."""
    kind, label = _FIGURES[stem]
    counted = {
        name: [(snr, getattr(tally, kind)) for snr, tally in curve]
        for name, curve in curves.items()
        if curve and getattr(curve[0][1], kind).trials
    }
    is_coded = any(tally.blocks.trials for curve in curves.values() for _, tally in curve)
    is_main = stem == ("bler" if is_coded else look.metric)
    look = look if is_main else look._replace(reference=())
    return error_rate_figure(counted, look, label) if counted else None


def error_rate_figure(
    curves: Mapping[str, list[tuple[float, ErrorCount]]], look: Look, label: str
) -> Figure:
    """Curves with their 95% intervals. A point without errors is drawn as an upper limit."""
    credited = {(mark.detector, mark.source): None for mark in look.reference}
    figure, (axes,) = new_figure(height=4.4 + 0.06 * len(curves) + 0.1 * len(credited))
    styles = line_styles({**curves, **{name: None for name, _ in credited}})
    lowest, any_limit = 1.0, False
    for name in curves:
        style, ordered = styles[name], sorted(curves[name], key=lambda point: point[0])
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
    for name, source in credited:
        marks = [mark for mark in look.reference if (mark.detector, mark.source) == (name, source)]
        _draw_marks(axes, marks, styles[name])
        lowest = min(lowest, *(mark.rate for mark in marks))
    axes.set(yscale="log", xlabel=_AXES[look.snr_axis], ylabel=label)
    axes.set_ylim(lowest / 2, min(1.0, axes.get_ylim()[1]))
    return _finished(figure, axes, look)


def throughput_figure(curves: Curves, look: Look) -> Figure | None:
    """With its 95% intervals, or None if no transport blocks were counted."""
    points = {
        name: sorted((s, *t.deliveries.throughput(t.blocks.units)) for s, t in own if t.deliveries)
        for name, own in curves.items()
    }
    if not any(points.values()):
        return None
    figure, (axes,) = new_figure(height=4.4 + 0.06 * len(curves))
    for name, style in line_styles(name for name in points if points[name]).items():
        snrs, rates, lows, highs = zip(*points[name], strict=True)
        axes.plot(snrs, rates, label=name, **style)
        axes.vlines(snrs, lows, highs, color=style["color"], linewidth=0.9)
    axes.set(xlabel=_AXES[look.snr_axis], ylabel="Throughput (Mbit/s)", ylim=(0, None))
    return _finished(figure, axes, look)


def _finished(figure: Figure, axes: Axes, look: Look) -> Figure:
    """With its title and its legend."""
    lines = (textwrap.fill(line, _TITLE_WIDTH) for line in look.title.splitlines())
    axes.set_title("\n".join(lines), fontsize=10)
    longest = max(map(len, axes.get_legend_handles_labels()[1]))
    columns = 4 if longest < 10 else 3 if longest < 23 else 2
    figure.legend(loc="outside lower center", ncols=columns, fontsize=9, frameon=False)
    return figure


def _draw_marks(axes: Axes, marks: list[Mark], style: Mapping[str, object]) -> None:
    """Hollow markers without a line, in the colour of the curve of the same name."""
    label = f"{marks[0].detector} ({marks[0].source or 'reference'})"
    hollow = {
        "linestyle": "none",
        "markerfacecolor": "none",
        "markersize": 8,
        "marker": style.get("marker", "o"),
    }
    snrs, rates = [mark.snr_db for mark in marks], [mark.rate for mark in marks]
    axes.plot(snrs, rates, color=style["color"], label=label, **hollow)  # type: ignore[arg-type]
