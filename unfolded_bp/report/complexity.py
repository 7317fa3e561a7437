"""The paper's operation counts (Table I, Fig. 3), beside measured time."""

import csv
import io
import math
import time
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import NamedTuple

import torch

from unfolded_bp.detectors.detector import Detector
from unfolded_bp.report.style import line_styles, new_figure, save
from unfolded_bp.report.tables import as_text
from unfolded_bp.simulation.link import Link
from unfolded_bp.tools import formats
from unfolded_bp.tools.files import write_atomically

_REPEATS = 5

# Table I at the paper's depths, from (N, M, G B_g S_g).
ORDERS: dict[str, tuple[str, Callable[[int, int, int], int]]] = {
    "mmse": ("M N", lambda n, m, filters: m * n),
    "ep": ("K (M^2 N + M^3)", lambda n, m, filters: 16 * (m * m * n + m**3)),
    "mmse_obf": ("G B_g S_g", lambda n, m, filters: filters),
    "mf_bp": ("Kb M N", lambda n, m, filters: 16 * m * n),
    "mmse_bp": ("Ka M N", lambda n, m, filters: 16 * m * n),
    "layered": ("(Ka + Kb) M N", lambda n, m, filters: (8 + 8) * m * n),
}


class Cost(NamedTuple):
    """One detector at one size. Times are in microseconds a vector."""

    detector: str
    users: int
    operations: int
    us_new_channel: float
    us_shared_channel: float


@torch.no_grad()
def measure_costs(detectors: Mapping[str, Detector], fresh: Link, shared: Link) -> list[Cost]:
    """Time each detector with a new channel for every vector, and with channels that last."""
    antennas, users = fresh.source.antennas, fresh.source.users
    filters = math.prod(fresh.beams.sizes(antennas, users))
    batches = [link.draw(max(16, 256 // link.vectors), 0.0) for link in (fresh, shared)]
    costs = []
    for name, detector in detectors.items():
        times = []
        for batch in batches:
            arguments, best = batch.arguments(detector), math.inf
            for _ in range(_REPEATS):
                start = time.perf_counter()
                detector(*arguments)
                best = min(best, time.perf_counter() - start)
            times.append(1e6 * best / batch.y.shape[:2].numel())
        costs.append(Cost(name, users, ORDERS[name][1](antennas, users, filters), *times))
    return costs


def table(costs: list[Cost], antennas: int, vectors: int) -> str:
    """Table I for the costs of one size."""
    ep = next(cost for cost in costs if cost.detector == "ep")
    rows = [["detector", "order", "operations", "of EP"]]
    rows[0] += ["time, 1", "of EP", f"time, {vectors}", "of EP"]
    for cost in costs:
        row = [cost.detector, ORDERS[cost.detector][0]]
        row += [f"{cost.operations:,}", f"{cost.operations / ep.operations:.2%}"]
        for own, of_ep in zip(cost[-2:], ep[-2:], strict=True):
            row += [f"{own:.1f}", f"{own / of_ep:.1%}"]
        rows.append(row)
    title = (
        f"Table I at {antennas} x {ep.users}. Time in us a vector, at 1 and {vectors} a channel."
    )
    return f"{title}\n{as_text(rows)}"


def save_costs(out: Path, costs: list[Cost], antennas: int, vectors: int) -> None:
    """`complexity.csv`, and Fig. 3 as `complexity.png` and `.pdf`."""
    text = io.StringIO()
    rows = [(*Cost._fields, "format_version"), *((*cost, formats.COMPLEXITY) for cost in costs)]
    csv.writer(text, lineterminator="\n").writerows(rows)
    write_atomically(out / "complexity.csv", text.getvalue())

    figure, (counted, timed) = new_figure(8.4, 4.2, columns=2)
    for name, style in line_styles(ORDERS).items():
        own = [cost for cost in costs if cost.detector == name]
        users = [cost.users for cost in own]
        counted.plot(users, [cost.operations for cost in own], label=name, **style)
        timed.plot(users, [cost.us_shared_channel for cost in own], **style)
    counted.set(yscale="log", xlabel="Users M", ylabel="Operations a vector (Table I)")
    counted.set_title(f"N = {antennas}; the three BP detectors coincide", fontsize=10)
    timed.set(yscale="log", xlabel="Users M", ylabel="Microseconds a vector")
    timed.set_title(f"Measured, {vectors} vectors a channel", fontsize=10)
    figure.legend(loc="outside lower center", ncols=len(ORDERS), fontsize=9, frameon=False)
    save(figure, out / "complexity")
