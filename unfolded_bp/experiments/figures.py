"""The jobs of `evaluate.py` that count no errors: redrawing results, and the paper's Fig. 3."""

import math
from dataclasses import replace
from pathlib import Path

from unfolded_bp.detectors.loading import load_detector
from unfolded_bp.errors import UsageError, check_integer
from unfolded_bp.experiments import folder
from unfolded_bp.experiments.settings import Settings, link_from
from unfolded_bp.report import complexity as costs
from unfolded_bp.report import curves, terminal
from unfolded_bp.report.reference import read_reference
from unfolded_bp.report.results import Results
from unfolded_bp.simulation.link import Link
from unfolded_bp.simulation.stopping import chosen_rate
from unfolded_bp.tools.files import as_list, merged


def replot(settings: Settings, out: Path) -> None:
    """Draw the results of separate runs in one figure."""
    folders = [Path(str(each)).expanduser() for each in as_list(settings["plot"])]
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
    if len(axes := {results.snr_axis for results in runs}) > 1:
        raise UsageError(f"the runs of `plot` have different SNR axes: {', '.join(sorted(axes))}")
    first = runs[0]
    metric, marks = "ser" if "ser" in (settings["metric"], first.metric) else "ber", []
    if settings["reference"] is not None:
        marks = read_reference(settings["reference"], first.axis_offset_db, metric, first.is_coded)
    for results in runs:
        results.metric, results.rate = metric, chosen_rate(settings["sweep"]["rate"], results.rate)
    with folder.claimed(out, {"command": "plot", "plot": settings["plot"]}, settings):
        for path, results in zip(folders, runs, strict=True):
            print(f"{path}: {results.title}", *terminal.crossings(results), sep="\n")
        titles = {results.title for results in runs}
        title = settings["title"] or (titles.pop() if len(titles) == 1 else "")
        curves.save_figures(out, drawn, curves.Look(title, first.snr_axis, metric, marks))
    print(f"The figures are in {out}")


def complexity(settings: Settings, out: Path) -> None:
    """Count operations and measure time against M, on the CPU, with S_g = ceil(M / 3)."""
    options, system = settings["complexity"], settings["system"]
    vectors = check_integer("complexity.vectors_per_channel", options["vectors_per_channel"])
    links = {}
    for users in sorted({check_integer("users", m) for m in [*options["users"], system["users"]]}):
        changes = {"system": {"users": users}, "beams": {"users_per_group": math.ceil(users / 3)}}
        if not isinstance(link := link_from(merged(settings, changes), "test"), Link):
            raise UsageError("complexity is counted for detectors, on link=flat")
        links[users] = link
    bits = links[system["users"]].constellation.bits_per_symbol
    detectors = {
        name: load_detector(name, bits, backend=settings["backend"]) for name in costs.ORDERS
    }
    experiment = {"command": "complexity", "complexity": options, "system": system}
    with folder.claimed(out, experiment, settings):
        measured = {
            users: costs.measure_costs(detectors, link, replace(link, vectors_per_channel=vectors))
            for users, link in links.items()
        }
        print(costs.table(measured[system["users"]], system["antennas"], vectors))
        every = [cost for size in measured.values() for cost in size]
        costs.save_costs(out, every, system["antennas"], vectors)
    print(f"The figure and its numbers are in {out}")
