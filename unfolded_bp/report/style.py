"""What all figures share."""

import io
import itertools
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import matplotlib
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from unfolded_bp.tools.files import write_atomically

# A preset looks the same in every figure. Markers tell the curves apart in grey print.
_PRESETS = {
    "layered": ("#D55E00", "o"),
    "ep": ("#0072B2", "s"),
    "mmse": ("#009E73", "D"),
    "mmse_obf": ("#999999", "X"),
    "mmse_bp": ("#E69F00", "^"),
    "mf_bp": ("#56B4E9", "P"),
    "layered_learned": ("#882255", "h"),
    "layered_plus": ("#CC3399", "*"),
    "oampnet2": ("#999933", "p"),
    "layered_search": ("#C1121F", "o"),
    "ml": ("#000000", "x"),
    "kbest": ("#7B4FBF", "<"),
    "zf": ("#8C8C8C", "X"),
    "amp": ("#E69F00", "^"),
    "ep_learned": ("#56B4E9", "P"),
    "gepnet": ("#882255", "h"),
    "layered_joint": ("#D55E00", "o"),
    "layered_turbo": ("#882255", "h"),
    "ls_irc": ("#E69F00", "^"),
    # Published baselines look like their counterparts here.
    **dict.fromkeys(("ls_mmse", "ls_lmmse"), ("#009E73", "D")),
    **dict.fromkeys(("lmmse_search", "lmmse_kbest"), ("#0072B2", "s")),
    **dict.fromkeys(("true_search", "perfect_kbest"), ("#000000", "p")),
}
_OTHERS = tuple(
    zip(
        ("#332288", "#117733", "#AA4499", "#DDAA33", "#44AA99", "#661100", "#6699CC", "#555555"),
        "<>d^osPX",
        strict=True,
    )
)


def line_styles(names: Iterable[str]) -> dict[str, dict[str, Any]]:
    """Matplotlib's keyword arguments for each detector's curve."""
    spare, styles = itertools.cycle(_OTHERS), {}
    for name in names:
        if name == "bound":
            styles[name] = {"color": "black", "linestyle": "--", "linewidth": 1.1}
            continue
        color, marker = _PRESETS.get(name) or next(spare)
        size = 7 if marker == "*" else 4.5
        styles[name] = {"color": color, "marker": marker, "markersize": size, "linewidth": 1.3}
    return styles


class _Figure(Figure):
    """A notebook shows it as a picture even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        content = io.BytesIO()
        self.savefig(content, format="png")
        return content.getvalue()


def new_figure(
    width: float = 5.6, height: float = 4.2, columns: int = 1, rows: int = 1
) -> tuple[Figure, list[Axes]]:
    """A figure that needs no display and leaves pyplot's state alone."""
    figure = _Figure(figsize=(width, height), dpi=110, layout="constrained")
    panels = list(figure.subplots(rows, columns, squeeze=False).flat)
    for axes in panels:
        axes.grid(which="major", color="0.85", linewidth=0.7)
        axes.grid(which="minor", color="0.94", linewidth=0.5)
        axes.set_axisbelow(True)
    return figure, panels


def save(figure: Figure, stem: Path) -> None:
    """Write `stem` as PNG and as PDF, with the embedded fonts that publishers ask for."""
    for kind in ("png", "pdf"):
        content = io.BytesIO()
        with matplotlib.rc_context({"pdf.fonttype": 42}):
            figure.savefig(content, format=kind, dpi=200)
        write_atomically(stem.with_name(f"{stem.name}.{kind}"), content.getvalue())
