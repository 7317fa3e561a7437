"""`evaluate`: error rates of detectors or receivers on a link."""

import math
import time
from collections.abc import Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import nn

from unfolded_bp.errors import (
    UsageError,
    check_choice,
    check_integer,
    check_number,
    construct,
)
from unfolded_bp.experiments import folder, identity
from unfolded_bp.experiments.devices import announce_compilation, existing_device
from unfolded_bp.experiments.line_up import contenders_from
from unfolded_bp.report import terminal
from unfolded_bp.report.reference import read_reference
from unfolded_bp.report.results import COUNTS_FILE, Results
from unfolded_bp.simulation.convergence import measure_convergence
from unfolded_bp.simulation.monte_carlo import MonteCarlo
from unfolded_bp.simulation.protocols import MOST_EDGES, AnyLink
from unfolded_bp.simulation.pusch import PuschSlots
from unfolded_bp.simulation.ranks import joined
from unfolded_bp.simulation.snr import AXES, SNR_LIMIT_DB, axis_offset_db
from unfolded_bp.simulation.stopping import SnrGrid, StopRule
from unfolded_bp.tools.backend import BACKENDS, using_backend
from unfolded_bp.tools.progress import progress_bar
from unfolded_bp.tools.tensors import evaluating, full_precision

_SAVE_EVERY_SECONDS = 1.0
_CONVERGENCE_BER = 3e-3  # errors are few, yet enough to count in a small sample
_GPU_BYTES = 3.5e9  # a batch that needs double precision takes twice this
_TRACED_EDGES = 2**19  # a trace holds every layer's messages


def evaluate(
    link: AnyLink,
    detectors: Any,
    snr_db: Any = None,
    *,
    sweep: Mapping[str, float] | None = None,
    bit_errors: int = 500,
    block_errors: int = 200,
    min_drops: int = 1000,
    max_bits: float = 1e7,
    together: bool = True,
    metric: str = "ber",
    snr_axis: str = "es_n0",
    seed: int = 0,
    batch: int | None = None,
    device: Any = "cpu",
    backend: str = "auto",
    out: str | Path | None = None,
    title: str | None = None,
    reference: str | Path | None = None,
    convergence: Mapping[str, Any] | None = None,
    verbose: bool = False,
    config: Mapping[str, Any] | None = None,
) -> Results:
    """Count the errors of detectors on the same samples, as `evaluate.py` does.

    Args:
        detectors: one, a list, or a mapping from names. Each is a preset's name, a run's folder, a
            description, a `Detector`, a Sionna detector, or a callable `(y, h, n0) -> llr`. A
            callable gets y `[D, T, N]`, h `[D, 1, N, M]` and n0 `[D, 1]`, and returns
            ln P(1)/P(0) as `[D, T, M, bits]`. On a `SlotLink` they are receivers instead, Sionna's
            `PUSCHReceiver`, or callables `(y, layout, n0)` that return `[D, S, F, M, bits]`.
        snr_db: a number, a sequence, or text such as `0:2:10`. Left out, the SNR rises as `sweep`
            says (`start`, `step`, `stop`) until each curve is below `sweep["rate"]`.
        bit_errors, block_errors, min_drops, max_bits: a point ends at `max_bits`, or once every
            detector has that many errors and drops.
        together: if false, a detector that has enough stops before the others.
        metric: `ber` or `ser`, for the stop rule, the crossing and the figure.
        snr_axis: what `snr_db` means: `es_n0`, `eb_n0` or `received`, which is M Es/N0.
        batch: drops in a batch. Another number gives other samples.
        out: a folder for the results. Given again, only what it lacks is simulated.
        reference: a CSV file of points to lay over the figure.
        convergence: `vectors` and `snr_db` of the layer-by-layer trace that goes into `out`.
        verbose: print each point as it ends.
        config: kept in `out` as `config.yaml`.

    >>> link = ubp.Link(ubp.Rayleigh(8, 4))
    >>> results = ubp.evaluate(link, ["mmse", "zf"], snr_db=[-4, 0], max_bits=8000)
    >>> [(row["detector"], row["snr_db"], row["bits"]) for row in results.rows[:2]]
    [('mmse', -4.0, 8000), ('mmse', 0.0, 8000)]
    """
    if not isinstance(link, AnyLink):
        raise UsageError(
            f"evaluate needs a Link, such as Link(source), not a {type(link).__name__}"
        )
    path = None if out is None else Path(out).expanduser()
    device, stored = existing_device(device), folder.stored_experiment(path, "evaluate")
    traced = construct(_trace_options, convergence or {})
    stop = StopRule(bit_errors, block_errors, min_drops, max_bits, together, str(metric).lower())
    if stop.metric == "ser" and link.code is not None:
        raise UsageError("metric=ser is for uncoded links: with a code, block errors are counted")
    if snr_db is None:
        grid = construct(SnrGrid.sweep, sweep or {})
    else:
        grid = SnrGrid.listed(snr_db, (sweep or {}).get("rate"))
    axis, seed = check_choice("snr_axis", snr_axis, AXES), check_integer("seed", seed, 0)
    offset_db = axis_offset_db(axis, link.information_bits, link.total_power)
    marks = (
        []
        if reference is None
        else read_reference(reference, offset_db, stop.metric, link.code is not None)
    )
    with ExitStack() as stack:
        stack.enter_context(using_backend(check_choice("backend", backend, BACKENDS)))
        stack.enter_context(full_precision(device))  # for the rivals too
        ranks = stack.enter_context(joined())
        chosen = contenders_from(detectors, link, backend, device, seed)
        for each in chosen:
            if isinstance(each.subject, nn.Module):
                stack.enter_context(evaluating(each.subject))
        size = _batch_size(batch, link, device, stored)
        simulation = MonteCarlo(link, chosen, grid, stop, size, seed, device, offset_db, ranks)
        announce_compilation(device)
        link.source.warn_unless_repeatable()
        if device != "cpu" and batch is None and stored is None:
            simulation = _fitting_the_gpu(simulation)
        simulation.warm_up()
        results = Results(
            link.title, [], 10 * math.log10(link.information_bits), [], axis, offset_db
        )
        if path is not None:
            results = _open(simulation, results, path, backend, config, stack)
        results.title, results.metric, results.reference = (
            title or results.title,
            stop.metric,
            marks,
        )
        results.rate = grid.rate
        results.detectors = list(dict.fromkeys([each.name for each in chosen] + results.detectors))
        is_leader = ranks.rank == 0
        try:
            _count(simulation, results, path if is_leader else None, verbose and is_leader)
        except torch.OutOfMemoryError:
            raise UsageError(
                f"{device} ran out of memory: give a batch below {simulation.batch}, and a new out"
            ) from None
        if path is not None and is_leader:
            results.save_figures(path)
            _log_convergence(simulation, results, path, *traced)
            if verbose:
                print(f"Results, figures and TensorBoard events are in {path}")
    return results


def _trace_options(vectors: int = 500, snr_db: float | None = None) -> tuple[int, float | None]:
    if snr_db is not None:
        check_number("convergence.snr_db", snr_db, -SNR_LIMIT_DB, SNR_LIMIT_DB)
    return check_integer("convergence.vectors", vectors, 0), snr_db


def _batch_size(given: int | None, link: AnyLink, device: str, stored: folder.Record | None) -> int:
    begun = None if stored is None else stored.get("batch", link.batch_drops)
    if given is None:
        return begun or link.batch_drops_on(device)
    if check_integer("batch", given) * link.edges > 16 * MOST_EDGES:
        raise UsageError(
            f"batch x antennas x users x vectors is past the limit of {16 * MOST_EDGES}"
        )
    if begun not in (None, given):
        raise UsageError(f"that out was counted with batch={begun}: keep it, or give another out")
    return int(given)


def _fitting_the_gpu(simulation: MonteCarlo) -> MonteCarlo:
    """With a smaller batch, if a contender needs more memory than the link's size suggests."""
    fitting = max(1.0, _GPU_BYTES / simulation.bytes_a_drop())
    size = simulation.batch if fitting >= simulation.batch else 2 ** int(math.log2(fitting))
    return replace(simulation, batch=min(simulation.ranks.gather(size)))


def _open(
    simulation: MonteCarlo, blank: Results, out: Path, backend: str, config: Any, stack: ExitStack
) -> Results:
    """Claim `out`, and read what it holds so far. Rank 0 looks, and tells the others."""
    link, device = simulation.link, simulation.device
    found: Results | UsageError | OSError = blank
    if simulation.ranks.rank == 0:
        experiment = {
            "command": "evaluate",
            **identity.of_link(link),
            "seed": simulation.seed,
            "snr_axis": blank.snr_axis,
            "batch": simulation.batch,
            "backend": backend,
            "device": device.partition(":")[0],
            "detectors": {
                c.name: identity.of_contender(c, link, device) for c in simulation.contenders
            },
        }
        try:
            stack.enter_context(folder.claimed(out, experiment, config, _join_detectors))
            found = Results.load(out) if (out / COUNTS_FILE).exists() else blank
        except (UsageError, OSError) as error:
            found = error
    shared: Results | Exception = simulation.ranks.gather(found)[0]
    if isinstance(shared, Exception):
        raise shared
    return shared


def _join_detectors(stored: folder.Record, given: folder.Record) -> None:
    old, new = stored["detectors"], given["detectors"]
    stored["detectors"], given["detectors"] = new | old, old | new


def _count(simulation: MonteCarlo, results: Results, out: Path | None, verbose: bool) -> None:
    """Run the simulation, showing its progress and saving its counts."""
    link, earlier = simulation.link, sum(point.finished for point in results.points)
    say: Any = print if verbose else lambda *_, **__: None
    for line in link.notes if simulation.ranks.rank == 0 else ():
        print(line)
    say(results.title + (f" -> {out}" if out else "") + " (continuing)" * bool(results.points))
    say(
        terminal.header(results, link.code is not None, isinstance(link.code, PuschSlots)),
        flush=True,
    )
    saved = time.monotonic()
    has_changed = not all(t.finished for point in results.points for t in point.tallies.values())
    with progress_bar(1.0, shown=simulation.ranks.rank == 0) as bar:
        for point, progress in simulation.run(results.points):
            has_changed |= not point.finished
            if (
                out
                and has_changed
                and (point.finished or time.monotonic() - saved > _SAVE_EVERY_SECONDS)
            ):
                results.save(out)
                saved = time.monotonic()
            if point.finished:
                bar.clear()
                say(
                    *terminal.lines(results, point, link.bits_per_drop / link.vectors),
                    sep="\n",
                    flush=True,
                )
            bar.n = progress
            bar.set_description_str(f"{point.snr_db:g} dB")
    if out and has_changed and earlier:  # new SNRs may lie between the old ones
        results.points.sort(key=lambda point: point.snr_db)
        results.save(out)
    if len(results.points) > 1:
        say("", *terminal.crossings(results), sep="\n", flush=True)


def _log_convergence(
    simulation: MonteCarlo, results: Results, out: Path, vectors: int, snr_db: float | None
) -> None:
    traced = [each for each in simulation.contenders if each.traced]
    if not traced or not vectors:
        return
    # Imported only now: TensorBoard would delay the first result by seconds.
    from unfolded_bp.report import board

    link = simulation.link.for_tracing()
    if snr_db is None:
        snr_db, _ = min(
            results.curve(traced[0].name),
            key=lambda point: abs(math.log(max(point[1].bits.rate, 1e-12) / _CONVERGENCE_BER)),
        )
    # Larger arrays get fewer vectors, so that this stays a small part of the run.
    vectors = max(1, min(vectors, vectors * 4096 * link.vectors // link.edges))
    drops = math.ceil(vectors / link.vectors)
    size = max(1, min(drops, link.batch_drops, _TRACED_EDGES // link.edges))
    es_n0_db = snr_db - simulation.offset_db
    measured = {
        each.name: measure_convergence(
            each,
            (
                link.draw(size, es_n0_db, simulation.seed, index, simulation.device)
                for index in range(math.ceil(drops / size))
            ),
        )
        for each in traced
    }
    board.log_convergence(out, measured, round(es_n0_db, 2))
