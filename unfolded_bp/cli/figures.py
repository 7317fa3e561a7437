"""The jobs of `evaluate.py` that count no errors: redrawing results, and the paper's Fig. 3."""

import math
from dataclasses import replace
from pathlib import Path

from unfolded_bp.cli import build
from unfolded_bp.detectors.loading import load_detector
from unfolded_bp.errors import UsageError, whole
from unfolded_bp.files import merged
from unfolded_bp.report import complexity as costs
from unfolded_bp.report import curves, folder, table
from unfolded_bp.report.results import Results


def replot(settings: build.Settings, out: Path) -> None:
    """Draw the results of separate runs in one figure."""
    folders = [Path(str(each)).expanduser() for each in build.as_list(settings["plot"])]
    runs = [Results.load(each) for each in folders]
    names = [name for results in runs for name in results.detectors]
    short = len({each.name for each in folders}) == len(folders)
    drawn = {
        name if names.count(name) == 1 else f"{name} ({path.name if short else path})": curve
        for path, results in zip(folders, runs, strict=True)
        for name in results.detectors
        if (curve := results.curve(name))
    }
    if not drawn:
        raise UsageError("the runs of `plot` have no finished point yet")
    folder.claim(out, {"command": "plot", "plot": settings["plot"]}, settings)
    for path, results in zip(folders, runs, strict=True):
        print(f"{path}: {results.title}")
        print(*table.crossings(results, settings["sweep"]["rate"]), sep="\n")
    titles = {results.title for results in runs}
    curves.save_figures(out, drawn, settings["title"] or (titles.pop() if len(titles) == 1 else ""))
    print(f"The figures are in {out}")


def complexity(settings: build.Settings, out: Path) -> None:
    """Count operations and measure time against M, on the CPU, with S_g = ceil(M / 3)."""
    options, system = settings["complexity"], settings["system"]
    vectors = whole("complexity.vectors_per_channel", options["vectors_per_channel"])
    links = {}
    for users in sorted({whole("users", m) for m in [*options["users"], system["users"]]}):
        changes = {"system": {"users": users}, "beams": {"users_per_group": math.ceil(users / 3)}}
        sized = merged(settings, changes)
        links[users] = build.link(sized, build.source(sized, "test"), "cpu")
    bits = links[system["users"]].constellation.bits_per_symbol
    detectors = {
        name: load_detector(name, bits, backend=settings["backend"]) for name in costs.ORDERS
    }
    folder.claim(out, {"command": "complexity", "complexity": options, "system": system}, settings)
    measured = {
        users: costs.measure_costs(detectors, link, replace(link, vectors_per_channel=vectors))
        for users, link in links.items()
    }
    print(*costs.table(measured[system["users"]], system["antennas"], vectors), sep="\n")
    every = [cost for size in measured.values() for cost in size]
    costs.save_costs(out, every, system["antennas"], vectors)
    print(f"The figure and its numbers are in {out}")
