"""Figures against the layer index."""

from collections.abc import Mapping

import matplotlib
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from unfolded_bp.detectors.detector import Detector
from unfolded_bp.layers.activation import Activation
from unfolded_bp.report.style import line_styles, new_figure
from unfolded_bp.simulation.convergence import Convergence

_SIZE = (4.2, 3.2)


def convergence_figure(measured: Mapping[str, Convergence], snr_db: float) -> Figure:
    """BER and replica MSE after each layer. A layer without errors has no BER point."""
    figure, (ber, mse) = new_figure(2 * _SIZE[0], _SIZE[1], columns=2)
    for name, style in line_styles(measured).items():
        bits, errors, squared = measured[name]
        layers = range(1, len(errors) + 1)
        ber.plot(layers, [count / bits or torch.nan for count in errors], label=name, **style)
        mse.plot(layers, [value or torch.nan for value in squared], **style)
    for axes, label in ((ber, "Bit error rate"), (mse, "Replica MSE")):
        _against_layer(axes, label)
        if any(value > 0 for line in axes.lines for value in line.get_ydata()):  # type: ignore[union-attr,operator]
            axes.set_yscale("log")
    ber.legend(fontsize=9)
    figure.suptitle(f"$E_s/N_0$ = {snr_db:.3g} dB, {bits:,} bits", fontsize=10)
    return figure


def scalar_figure(name: str, values: Mapping[int, float], start: Mapping[int, float]) -> Figure:
    """One scalar in each layer that has it, beside its starting values."""
    figure, (axes,) = new_figure(*_SIZE)
    axes.plot(list(start), list(start.values()), "--", color="0.45", label="start")
    axes.plot(list(values), list(values.values()), "o-", color="#D55E00", label="learned")
    _against_layer(axes, name)
    axes.legend(fontsize=9)
    return figure


@torch.no_grad()
def activation_figures(detector: Detector) -> dict[str, Figure]:
    """For f1, f2 and f3: each layer's curve, sigma included, beside the paper's."""
    found: dict[str, list[tuple[int, Activation, float]]] = {}
    for index, layer in enumerate(detector.layers, start=1):
        for name, module in layer.named_children():
            if isinstance(module, Activation):
                sigma = float(layer.get_submodule("sigma")()) if name == "f3" else 1.0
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
