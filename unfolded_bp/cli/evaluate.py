"""The job behind `evaluate.py`."""

import math
import time
from dataclasses import replace
from pathlib import Path

from tqdm import tqdm

from unfolded_bp.backend import BACKENDS
from unfolded_bp.cli import build, contenders
from unfolded_bp.detectors.description import construct
from unfolded_bp.detectors.detector import Detector
from unfolded_bp.errors import UsageError, number, one_of, whole
from unfolded_bp.report import folder, table
from unfolded_bp.report.results import COUNTS_FILE, Results
from unfolded_bp.simulation.convergence import measure_convergence
from unfolded_bp.simulation.link import Link
from unfolded_bp.simulation.monte_carlo import MonteCarlo
from unfolded_bp.simulation.ranks import Ranks, joined
from unfolded_bp.simulation.stopping import SNR_LIMIT_DB, Grid, StopRule

_SAVE_EVERY_SECONDS = 1.0
_CONVERGENCE_BER = 3e-3  # errors are few, yet enough to count in a small sample
_TRACED_EDGES = 2**19  # a trace holds every layer's messages


def run(settings: build.Settings, out: Path) -> None:
    build.check_sections(settings, "stop", "sweep", "code", "convergence")
    if settings["plot"] or settings.get("complexity"):
        from unfolded_bp.cli import figures

        return (figures.replot if settings["plot"] else figures.complexity)(settings, out)
    with joined() as ranks:
        simulation = _simulation(settings, ranks)
        results = _open(simulation, settings, out)
        if ranks.rank:
            for _ in simulation.run(results.points):
                pass
            return
        _count(simulation, results, out)
    _report(simulation, results, settings, out)


def _simulation(settings: build.Settings, ranks: Ranks) -> MonteCarlo:
    device = build.device(settings["device"])
    one_of("backend", settings["backend"], BACKENDS)
    whole("convergence.vectors", settings["convergence"]["vectors"], 0)
    if settings["convergence"]["snr_db"] is not None:
        number("convergence.snr_db", settings["convergence"]["snr_db"], -SNR_LIMIT_DB, SNR_LIMIT_DB)
    if settings["snr_db"] is None:
        grid = construct(Grid.sweep, settings["sweep"])
    else:
        grid = Grid.listed(settings["snr_db"], settings["sweep"]["rate"])
    stop, seed = construct(StopRule, settings["stop"]), whole("seed", settings["seed"], 0)
    build.import_files(settings["imports"])
    link = build.link(settings, build.source(settings, "test"), device)
    chosen = contenders.chosen(settings, link, device)
    simulation = MonteCarlo(link, chosen, grid, stop, seed, device, ranks)
    build.announce_compilation(device)
    simulation.rehearse()
    return simulation


def _open(simulation: MonteCarlo, settings: build.Settings, out: Path) -> Results:
    """What `out` holds of this experiment so far. Rank 0 looks, and tells the others."""
    found: Results | UsageError | OSError | None = None
    if simulation.ranks.rank == 0:
        try:
            folder.claim(out, _experiment(simulation, settings), settings)
            found = (
                Results.load(out) if (out / COUNTS_FILE).exists() else _blank(simulation, settings)
            )
        except (UsageError, OSError) as error:
            found = error
    shared: Results | Exception = simulation.ranks.gather(found)[0]
    if isinstance(shared, Exception):
        raise shared
    return shared


def _experiment(simulation: MonteCarlo, settings: build.Settings) -> dict[str, object]:
    sections = (*build.LINK_SECTIONS, "code", "stop", "seed", "backend")
    return {
        "command": "evaluate",
        **{name: settings[name] for name in sections},
        "device": simulation.device.partition(":")[0],
        "source": simulation.link.source.summary(),
        "snr_db": vars(simulation.grid),
        "detectors": [contenders.identity(each) for each in simulation.contenders],
    }


def _blank(simulation: MonteCarlo, settings: build.Settings) -> Results:
    link = simulation.link
    rate = 1.0 if link.code is None else link.code.message_length / link.code.length
    offset = 10 * math.log10(rate * link.constellation.bits_per_symbol)
    names = [each.name for each in simulation.contenders]
    return Results(settings["title"] or _title(link), names, offset)


def _title(link: Link) -> str:
    modulation = link.constellation.name.upper().replace("QAM", "-QAM")
    parts = [f"{link.source.antennas} antennas", f"{link.source.users} users", modulation]
    parts.append(link.source.label)
    if link.estimator.method != "perfect":
        parts.append(f"{link.estimator.method.upper()} estimates")
    if link.code is not None:
        parts.append(f"rate {link.code.message_length / link.code.length:.2g}")
    return ", ".join(parts)


def _count(simulation: MonteCarlo, results: Results, out: Path) -> None:
    """Run the simulation, showing its progress and saving its counts."""
    link = simulation.link
    for line in link.source.notes:
        print(line)
    print(f"{results.title} -> {out}{' (continuing)' if results.points else ''}")
    print(table.header(results, link.code is not None), flush=True)
    saved = time.monotonic()
    style = "{desc} {percentage:3.0f}%|{bar}| {elapsed}"
    with tqdm(total=1.0, leave=False, bar_format=style, disable=None) as bar:
        for point in simulation.run(results.points):
            if point.finished or time.monotonic() - saved > _SAVE_EVERY_SECONDS:
                results.save(out)
                saved = time.monotonic()
            if point.finished:
                bar.clear()
                lines = table.lines(results, point, link.bits_per_drop // link.vectors)
                print(*lines, sep="\n", flush=True)
            bar.n = simulation.stop.progress(list(point.tallies.values()))
            bar.set_description_str(f"{point.snr_db:g} dB")


def _report(simulation: MonteCarlo, results: Results, settings: build.Settings, out: Path) -> None:
    if len(results.points) > 1:
        print("", *table.crossings(results, simulation.grid.rate), sep="\n", flush=True)
    # Imported only now: Matplotlib and TensorBoard would delay the first result by seconds.
    from unfolded_bp.report import curves

    curves.save_figures(
        out, {name: results.curve(name) for name in results.detectors}, results.title
    )
    _log_convergence(simulation, results, settings["convergence"], out)
    print(f"Results, figures and TensorBoard events are in {out}")


def _log_convergence(
    simulation: MonteCarlo, results: Results, options: build.Settings, out: Path
) -> None:
    detectors = [each for each in simulation.contenders if isinstance(each, Detector)]
    if not detectors or not options["vectors"]:
        return
    from unfolded_bp.report import board

    snr_db, link = options["snr_db"], replace(simulation.link, code=None, vectors_per_channel=1)
    if snr_db is None:
        snr_db, _ = min(
            results.curve(detectors[0].name),
            key=lambda point: abs(math.log(max(point[1].bits.rate, 1e-12) / _CONVERGENCE_BER)),
        )
    # Larger arrays get fewer vectors, so that this stays a small part of the run.
    vectors = max(1, min(options["vectors"], options["vectors"] * 4096 // link.edges))
    size = max(1, min(vectors, link.batch_drops, _TRACED_EDGES // link.edges))
    measured = {
        detector.name: measure_convergence(
            detector,
            (
                link.draw(size, snr_db, simulation.seed, index, simulation.device)
                for index in range(math.ceil(vectors / size))
            ),
        )
        for detector in detectors
    }
    board.log_convergence(out, measured, snr_db)
