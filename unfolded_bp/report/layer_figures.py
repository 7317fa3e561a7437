"""Figures against the layer index."""

from collections.abc import Mapping

import matplotlib
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from unfolded_bp.detectors.model import Model
from unfolded_bp.layers.activation import Activation
from unfolded_bp.layers.scalar import Scalar
from unfolded_bp.report.style import line_styles, new_figure
from unfolded_bp.simulation.convergence import Convergence
from unfolded_bp.simulation.measures.measure import all_measures

_SIZE = (3.6, 3.0)  # inches: TensorBoard's cards are about 330 pixels wide
Values = Mapping[int, float]


def convergence_figures(measured: Mapping[str, Convergence], snr_db: float) -> dict[str, Figure]:
    """Each measure after each layer. A mean of 0 has no point."""
    first, figures = next(iter(measured.values())), {}
    for measure in first.means:
        label, tag = all_measures()[measure].label, all_measures()[measure].figure
        curves = {name: each.means[measure] for name, each in measured.items()}
        figures[tag], (axes,) = new_figure(*_SIZE)
        for name, style in line_styles(curves).items():
            values = [value or torch.nan for value in curves[name]]
            axes.plot(range(1, len(values) + 1), values, label=name, **style)
        _against_layer(axes, label)
        if any(map(any, curves.values())):
            axes.set_yscale("log")
        _mark_stages(axes, first.stages)
        axes.set_title(f"{snr_db:.3g} dB, {first.bits:,} bits", fontsize=11)
        axes.legend(
            fontsize=10 if len(curves) < 4 else 8,
            loc="center right" if len(first.stages) > 1 else "best",
        )
    return figures


def _mark_stages(axes: Axes, stages: Mapping[str, int]) -> None:
    for name, layer in stages.items() if len(stages) > 1 else ():
        axes.axvline(layer - 0.5, color="0.4", linestyle=":", linewidth=1)
        place = {"transform": axes.get_xaxis_transform(), "rotation": 90 * (len(stages) > 3)}
        axes.text(layer - 0.35, 0.02, name, color="0.25", fontsize=10, va="bottom", **place)  # type: ignore[arg-type]


def scalar_figure(name: str, values: Values, start: Values) -> Figure:
    """One scalar in each layer that has it, beside its starting values."""
    figure, (axes,) = new_figure(*_SIZE)
    _draw_scalar(axes, name, values, start)
    return figure


def training_figure(
    scores: list[tuple[int, float]], values: Mapping[str, Values], start: Mapping[str, Values]
) -> Figure:
    count = 1 + len(values)
    columns, rows = min(count, 3), -(-count // 3)
    figure, (progress, *panels) = new_figure(columns * _SIZE[0], rows * _SIZE[1], columns, rows)
    progress.plot([step for step, _ in scores], [score for _, score in scores], "o-")
    progress.set(xlabel="Step", ylabel="Validation score")
    for name in values:
        _draw_scalar(panels.pop(0), name, values[name], start[name])
    for unused in panels:
        unused.remove()
    return figure


def _draw_scalar(axes: Axes, name: str, values: Values, start: Values) -> None:
    axes.plot(list(start), list(start.values()), "--", color="0.45", label="start")
    axes.plot(list(values), list(values.values()), "o-", color="#D55E00", label="learned")
    _against_layer(axes, name)
    axes.legend(fontsize=10)


@torch.no_grad()
def activation_figures(detector: Model) -> dict[str, Figure]:
    """For f1, f2 and f3: each layer's curve, sigma included, beside the paper's."""
    found: dict[str, list[tuple[int, Activation, float]]] = {}
    for index, layer in enumerate(detector.layers, start=1):
        for name, module in layer.named_children():
            if isinstance(module, Activation):
                scale = getattr(layer, "sigma", None) if name == "f3" else None
                sigma = float(scale) if isinstance(scale, Scalar) else 1.0
                found.setdefault(name, []).append((index, module, sigma))
    return {name: _activation_figure(name, curves) for name, curves in found.items()}


def _activation_figure(name: str, curves: list[tuple[int, Activation, float]]) -> Figure:
    figure, (axes,) = new_figure(*_SIZE)
    constellation = curves[0][1].constellation
    estimate = torch.linspace(-2, 2, 201) * constellation.peak
    p = torch.tensor(1 / (2 * constellation.half_spacing**2))
    colours = matplotlib.colormaps["viridis"]
    for place, (index, activation, sigma) in enumerate(curves):
        device = activation.gain.offset.device
        replica = activation((p * estimate).to(device), p.to(device), sigma).cpu()
        axes.plot(estimate, replica, color=colours(place / len(curves)), label=str(index), lw=1.1)
    paper = constellation.mean(p * estimate, p, 2.0 if name == "f3" else 1.0)
    axes.plot(estimate, paper, "k--", linewidth=1, label="paper")
    axes.set(xlabel=f"Estimate, at precision {float(p):.3g}", ylabel=f"{name}: replica")
    axes.legend(title="layer", fontsize=7, title_fontsize=8, ncols=2, loc="upper left")
    return figure


def _against_layer(axes: Axes, label: str) -> None:
    axes.set(xlabel="Layer", ylabel=label)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
