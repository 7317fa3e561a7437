"""The job behind `train.py`."""

import sys
from pathlib import Path
from typing import Any

from unfolded_bp.cli import build
from unfolded_bp.detectors import weights
from unfolded_bp.detectors.description import build_stages, checked, construct, learnable
from unfolded_bp.detectors.detector import Detector
from unfolded_bp.detectors.loading import describe, load_detector
from unfolded_bp.errors import UsageError, one_of, whole
from unfolded_bp.files import merged
from unfolded_bp.modulation import Constellation
from unfolded_bp.report import folder
from unfolded_bp.report.board import TrainingBoard
from unfolded_bp.simulation.convergence import measure_convergence
from unfolded_bp.simulation.stopping import snr_list
from unfolded_bp.training.fit import fit, make_trainer
from unfolded_bp.training.module import Learner, Record
from unfolded_bp.training.recipe import Recipe, Scenario
from unfolded_bp.training.validation import Validation, score

_LEARNED_BY_DEFAULT = ("sigma", "damping")
_TRACED_VECTORS = 500


def run(settings: build.Settings, out: Path) -> None:
    build.check_sections(settings, "training", "trainer")
    device, seed = build.device(settings["device"]), whole("seed", settings["seed"], 0)
    build.import_files(settings["imports"])
    recipe = construct(Recipe, settings["training"])
    scenarios = [_scenario(settings, each, device) for each in settings["mix"] or [{}]]
    for scenario in scenarios:
        recipe.check_size(scenario)
    detector = _detector(settings, scenarios[0].link.constellation).to(device)
    detector.trained_for = [*detector.trained_for, *(each.summary() for each in scenarios)]

    build.announce_compilation(device)
    main = scenarios[0]
    snr_db = main.validation_snrs[len(main.validation_snrs) // 2]
    board = TrainingBoard(
        out,
        detector,
        lambda: measure_convergence(
            detector, main.validation_batches(snr_db, _TRACED_VECTORS, seed, device)
        ),
        snr_db,
    )

    def watch(step: int, validation: Validation, record: Record) -> None:
        mark = "  best" if step and record.best_step == step else ""
        print(f"step {step:>6}  validation score {score(validation):.3e}{mark}", flush=True)
        board.log(logger.experiment, step, validation, record.start)

    learner = Learner(detector, scenarios, recipe, seed, out, watch)
    trainer = make_trainer(learner, str(settings["device"]), settings["trainer"])
    logger: Any = trainer.logger
    if trainer.is_global_zero:
        folder.claim(out, _experiment(settings, detector, trainer.world_size), settings)
        print(*main.link.source.notes, f"Training {detector.name} -> {out}", sep="\n", flush=True)
    fit(trainer, learner)
    if trainer.is_global_zero:
        _conclude(learner.record, out)


def _scenario(settings: build.Settings, changes: Any, device: str) -> Scenario:
    """The configuration's link and SNR range, with one entry of `mix` laid over them."""
    if not isinstance(changes, dict):
        raise UsageError(f"an entry of mix must be a mapping, not {changes!r}")
    for key in changes:
        one_of("key in mix", key, (*build.LINK_SECTIONS, "snr_db", "weight"))
    for key in changes.get("system", {}):
        one_of("key in mix.system", key, ("antennas", "users", "vectors_per_channel"))
    own = merged(settings, changes)
    if "kind" in changes.get("channel", {}):
        own["channel"] = changes["channel"]
    if own["channel"].get("part") is not None:
        raise UsageError("channel.part is for evaluation: training never sees a file's test part")
    snrs = snr_list(own["snr_db"])
    sources = (build.source(own, part) for part in ("train", "validation"))
    training, validation = (build.link(own, source, device) for source in sources)
    weight = whole("weight", changes.get("weight", 1))
    return Scenario(training, validation, (min(snrs), max(snrs)), weight)


def _detector(settings: build.Settings, constellation: Constellation) -> Detector:
    """The detector at its starting values: its description's, or those of `weights`."""
    start = None
    if settings["weights"] is None:
        description = describe(settings["detector"])
        description.pop("pretrained", None)
        if description.get("genie"):
            raise UsageError("bound has nothing to learn")
    else:
        start = load_detector(str(settings["weights"]), constellation.bits_per_symbol)
        description = start.description
    learn = description.get("learn") if settings["learn"] is None else settings["learn"]
    if not learn and settings["learn"] is None:
        offered = learnable(list(build_stages(checked(description), constellation).values()))
        learn = [name for name in _LEARNED_BY_DEFAULT if name in offered]
    detector = Detector({**description, "learn": learn}, constellation.bits_per_symbol)
    if not any(each.requires_grad for each in detector.parameters()):
        offers = ", ".join(learnable(detector.stack)) or "none"
        raise UsageError(f"{detector.name} has nothing to learn; names for learn=[...]: {offers}")
    if start is not None:
        weights.assign(detector, weights.values_of(start))
        detector.trained_for = start.trained_for
    return detector


def _experiment(settings: build.Settings, detector: Detector, ranks: int) -> dict[str, Any]:
    sections = (*build.LINK_SECTIONS, "snr_db", "mix", "training", "seed")
    return {
        "command": "train",
        **{name: settings[name] for name in sections},
        "ranks": ranks,
        "detector": detector.description,
        "weights": settings["weights"],
        "sources": detector.trained_for,
    }


def _conclude(record: Record, out: Path) -> None:
    print(f"\n{'validation':<28} {'bits':>12} {'errors at start':>16} {'errors now':>12}")
    for now, before in zip(record.best, record.start, strict=True):
        print(f"{now.label:<28} {now.bits:>12,} {before.errors:>16,} {now.errors:>12,}")
    if record.skipped_steps:
        print(f"warning: {record.skipped_steps} non-finite steps were skipped", file=sys.stderr)
    if record.best_step == 0:
        print(
            "warning: training never beat its start, so the saved weights are the starting values",
            file=sys.stderr,
        )
    print(f"Kept the weights of step {record.best_step}. Evaluate them with weights={out}")
