"""A picture of a channel file."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from unfolded_bp.report.style import new_figure

_RANGE_DB = 30


def channel_figure(title: str, gains: np.ndarray, beam_powers: np.ndarray) -> Figure:
    """The users' gains as stored, and their powers `[drops, beams, users]` as simulated."""
    figure, (spread, one, mean) = new_figure(11, 3.6, columns=3)
    spread.hist(10 * np.log10(gains), bins=40, color="#0072B2")
    spread.set(xlabel="Gain of a user in a sample, as stored (dB)", ylabel="Count")
    for axes, label, powers in (
        (one, "One drop", beam_powers[0]),
        (mean, "Mean of drops", beam_powers.mean(0)),
    ):
        decibels = 10 * np.log10(np.maximum(powers.T, 1e-30))
        image = axes.imshow(
            decibels, aspect="auto", vmin=decibels.max() - _RANGE_DB, interpolation="none"
        )
        axes.set(xlabel="DFT beam", ylabel="User", title=label)
        axes.grid(False, which="both")
        for axis in (axes.xaxis, axes.yaxis):
            axis.set_major_locator(MaxNLocator(integer=True))
        figure.colorbar(image, label="Power (dB)")
    figure.suptitle(title)
    return figure
