"""A picture of one received slot."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from unfolded_bp.report.style import new_figure

_RANGE_DB, _MOST_POINTS, _REACH = 30, 6000, 1.7


def slot_figure(
    title: str, h: np.ndarray, symbols: np.ndarray, is_data: np.ndarray, owners: list[int]
) -> Figure:
    """A row for each stream, from `h` `[S, F, N, M]` and the equalised `symbols` `[S, F, M]`."""
    figure, panels = new_figure(11, 0.5 + 2.4 * len(owners), columns=3, rows=len(owners))
    for stream, user in enumerate(owners):
        (gain, phase, points), sends = panels[3 * stream : 3 * stream + 3], is_data[..., stream]
        is_outside = np.logical_not(sends.any(0)).reshape(-1, 1)
        own = np.ma.masked_array(h[..., stream], np.broadcast_to(is_outside, h.shape[:3]))
        powers = np.abs(own).astype(float) ** 2 + 1e-300
        decibels, antenna = 10 * np.ma.log10(powers.mean(2)), int(powers.mean((0, 1)).argmax())
        pictures = (
            (gain, decibels, "Mean gain (dB)", (decibels.max() - _RANGE_DB, None), "viridis"),
            (
                phase,
                np.angle(own[..., antenna]),
                f"Phase at antenna {antenna}",
                (-3.15, 3.15),
                "twilight",
            ),
        )
        for axes, values, label, (low, high), colours in pictures:
            image = axes.imshow(values, colours, aspect="auto", origin="lower", vmin=low, vmax=high)
            axes.set(xlabel="Subcarrier", ylabel="Symbol")
            axes.yaxis.set_major_locator(MaxNLocator(integer=True))
            axes.grid(False, which="both")
            figure.colorbar(image, label=label)
        gain.set_title(f"User {user}, layer {owners[:stream].count(user)}", loc="left")
        found = symbols[..., stream][sends]
        found = found[:: 1 + len(found) // _MOST_POINTS]
        points.plot(found.real, found.imag, ".", markersize=1.5, color="#0072B2", rasterized=True)
        points.set(xlim=(-_REACH, _REACH), ylim=(-_REACH, _REACH), aspect=1, xlabel="I", ylabel="Q")
    figure.suptitle(title)
    return figure
