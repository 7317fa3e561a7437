"""`fit`: learning a detector's or a receiver's parameters on a link."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

from torch import Tensor, nn

from unfolded_bp.detectors import weights
from unfolded_bp.detectors.description import build_stages, learnable
from unfolded_bp.detectors.description import learn as make_learnable
from unfolded_bp.detectors.model import Model
from unfolded_bp.errors import UsageError, check_integer, warn
from unfolded_bp.experiments import folder, identity
from unfolded_bp.experiments.devices import announce_compilation, existing_device, named_device
from unfolded_bp.experiments.migration import began_as_an_earlier_preset
from unfolded_bp.experiments.own_state import state_of
from unfolded_bp.layers.stage import all_families
from unfolded_bp.receivers.receiver import Receiver
from unfolded_bp.report.board import TrainingBoard
from unfolded_bp.report.training import Training
from unfolded_bp.simulation.adapters import check_fit
from unfolded_bp.simulation.protocols import AnyLink
from unfolded_bp.simulation.snr import snr_list
from unfolded_bp.tools.files import as_list
from unfolded_bp.training import optimisers
from unfolded_bp.training.loss import LOSSES
from unfolded_bp.training.module import Learner
from unfolded_bp.training.recipe import Recipe, Scenario
from unfolded_bp.training.trainer import check_devices, keeping_switches, make_trainer, train
from unfolded_bp.training.validation import Validation, score, soft_score

# Left out, these are the defaults below for a new run, and what it began with for an old one.
_DEFAULTS: dict[str, Any] = {"steps": 60, "validations": 4}


def fit(
    detector: Model,
    link: AnyLink | Sequence[tuple[AnyLink, Any, int]],
    snr_db: Any = (-6, 0),
    *,
    steps: int | None = None,
    learn: Any = None,
    tie: Any = None,
    layer_by_layer: bool = False,
    loss: str | Callable[[Tensor, Tensor], Tensor] | None = None,
    optimizer: Any = None,
    learning_rate: float = 0.03,
    gradient_clip: float = 0.05,
    channels_per_step: int = 32,
    earlier_layers: int = 0,
    earlier_weight: float = 0.05,
    validations: int | None = None,
    validation_vectors: int = 10000,
    seed: int = 0,
    device: Any = "cpu",
    trainer: Mapping[str, Any] | None = None,
    out: str | Path | None = None,
    verbose: bool = False,
    config: Mapping[str, Any] | None = None,
) -> Training:
    """Train a detector or a receiver in place, as `train.py` does. It ends with its best weights.

    Args:
        link: where samples come from, or a list of `(link, snr_db, weight)` that take turns.
        snr_db: the range of Es/N0 from which each channel draws its own.
        steps: 60 by default. More steps in the same `out` continue a finished training.
        learn: names of scalars to train, beside the detector's own list. If nothing is trainable,
            `sigma` and `damping` are, or the scalars of a receiver's `Wiener` and `Beams`.
        tie: names of scalars that have one value for all layers of a stage.
        layer_by_layer: start with the loss at the first layer, and move it on in equal turns.
        loss: `bit_errors` (a detector's default), `cross_entropy`, `log_loss` (a receiver's), or
            `loss(llr, bits)`, which gets both as `[D, T, M, bits]`, the bits as Booleans, and
            returns one number. PyTorch's `BCEWithLogitsLoss()` serves too.
        optimizer: an optimiser, its class, or a function of the parameters. Default: Adam. Its
            learning rate falls along a cosine.
        gradient_clip: the gradient's largest norm.
        earlier_layers, earlier_weight: layers before the last that enter the loss, and how much.
        validations, validation_vectors: how often (4 by default), and vectors at each of 3 SNRs.
        trainer: arguments of Lightning's `Trainer`.
        out: a folder for weights, checkpoint and TensorBoard. Given again, the training resumes.
        verbose: print each validation, and the result.
        config: kept in `out` as `config.yaml`.

    >>> detector = ubp.load_detector({"preset": "ep", "stages": {"ep": {"layers": 3}}})
    >>> link = ubp.Link(ubp.Rayleigh(4, 4))
    >>> training = ubp.fit(detector, link, (0, 8), steps=4, tie="damping", validation_vectors=100)
    >>> len(set(training.values["damping"].values()))
    1
    """
    if not isinstance(detector, Model):
        raise UsageError(
            "fit needs a Detector from load_detector, or a Receiver from load_receiver, not a "
            f"{type(detector).__name__}"
        )
    path, options = None if out is None else Path(out).expanduser(), dict(trainer or {})
    check_devices(named_device(device), options)
    on_device, stored = existing_device(device), folder.stored_experiment(path, "train")
    defaults = _DEFAULTS if stored is None else {"loss": "cross_entropy", **stored["training"]}
    recipe = Recipe(
        defaults["steps"] if steps is None else steps,
        channels_per_step,
        learning_rate,
        gradient_clip,
        earlier_layers,
        earlier_weight,
        defaults["validations"] if validations is None else validations,
        validation_vectors,
        layer_by_layer,
    )
    loss = loss or (defaults["loss"] if defaults.get("loss") in LOSSES else detector.usual_loss)
    mix = [(link, snr_db, 1)] if isinstance(link, AnyLink) else as_list(link)
    scenarios = [_scenario(entry, recipe) for entry in mix]
    for each in scenarios:
        check_fit(each.link, detector)
    wanted = scenarios[0].link.constellation.bits_per_symbol
    if detector.bits_per_symbol not in (None, wanted):
        raise UsageError(
            f"the link sends {wanted} bits a symbol: load the detector with that number"
        )
    is_earlier_preset = stored is not None and _continue_as_begun(detector, stored["detector"])
    earlier = list(detector.parameters())
    _choose_parameters(detector, learn, tie)
    own = (
        None if optimizer is None else optimisers.built(optimizer, detector, learning_rate, earlier)
    )
    learner = Learner(detector, scenarios, recipe, check_integer("seed", seed, 0), path, loss, own)
    with ExitStack() as stack:
        stack.enter_context(keeping_switches())
        lightning = make_trainer(learner, named_device(device), options)
        announce_compilation(on_device)
        say: Any = print if verbose and lightning.is_global_zero else lambda *_, **__: None
        board = None
        if path is not None and lightning.is_global_zero:
            experiment = _experiment(learner, lightning, loss, optimizer, own)
            stack.enter_context(
                folder.claimed(
                    path, experiment, config, partial(_align, path, detector, is_earlier_preset)
                )
            )
            board = stack.enter_context(TrainingBoard(path, learner))

        def watch(step: int, validation: Validation) -> None:
            mark = "  best" if step and learner.record.best_step == step else ""
            soft = f"  cross-entropy {soft_score(validation):.3e}" * learner.scores_llrs
            say(f"step {step:>6}  validation score {score(validation):.3e}{soft}{mark}", flush=True)
            if board is not None:
                board.log(step, validation)

        learner.watcher, start_values = watch, detector.layer_values()
        summaries = (each.summary() for each in scenarios)
        detector.trained_for += [each for each in summaries if each not in detector.trained_for]
        place = f" -> {path}" if path else ""
        say(
            *scenarios[0].link.notes,
            f"Training {detector.name}{place}",
            sep="\n",
            flush=True,
        )
        train(lightning, learner)
    training = Training.of(detector, learner.record, start_values)
    say("", training, *[f"Evaluate them with weights={path}"] * bool(path), sep="\n")
    if lightning.is_global_zero and learner.record.skipped_steps:
        warn(f"{learner.record.skipped_steps} non-finite steps were skipped")
    if lightning.is_global_zero and not detector.training_summary["finished"]:
        warn(f"the trainer stopped at step {lightning.global_step} of {recipe.steps}, unfinished")
    if lightning.is_global_zero and learner.record.best_step == 0:
        warn("no validation beat the initial weights, so those are kept")
    return training


def _scenario(entry: Any, recipe: Recipe) -> Scenario:
    if not isinstance(entry, tuple | list) or len(entry) != 3 or not isinstance(entry[0], AnyLink):
        raise UsageError("fit needs a Link, or a list of (link, snr_db, weight)")
    link, snrs = entry[0], snr_list(entry[1])
    link.source.warn_unless_repeatable()
    if link.code is not None and link.given == "detector":
        warn(
            "fit does not decode: it trains and validates on the coded bits' LLRs, with no prior. "
            "loss='log_loss' gives the LLRs that suit a decoder"
        )
    weight = check_integer("weight", entry[2])
    scenario = Scenario(link.part("train"), link.part("validation"), (min(snrs), max(snrs)), weight)
    recipe.check_size(scenario)
    return scenario


def _continue_as_begun(detector: Model, begun: folder.Record) -> bool:
    """Give the detector the stages of its stored training, if its preset has changed since."""
    if not began_as_an_earlier_preset(begun, detector.description, detector.kind):
        return False
    warn(f"the preset {detector.name} has changed: this training goes on with its earlier form")
    detector.description["stages"] = begun["stages"]
    if isinstance(detector, Receiver):
        detector.description["learn"] = begun["learn"]
        stages = dict(Receiver(detector.description, detector.backend).stages.items())
    else:
        stages = build_stages(detector.description, all_families(), detector.constellation)
    detector.stages = nn.ModuleDict(stages).to(next(detector.buffers()))
    return True


def _choose_parameters(detector: Model, learn: Any, tie: Any) -> None:
    description, offered = detector.description, learnable(detector.stack)
    names = as_list(learn)
    if learn is None and not tie and not description["learn"]:
        names = [name for name in detector.usually_learned if name in offered]
    make_learnable(dict(detector.stages.items()), names, as_list(tie))
    description["learn"] = list(dict.fromkeys(description["learn"] + names))
    if tie:
        description["tie"] = list(dict.fromkeys(description.get("tie", []) + as_list(tie)))
    if not any(each.requires_grad for each in detector.parameters()):
        offers = ", ".join(offered) or "none"
        raise UsageError(f"{detector.name} has nothing to learn; names for learn=[...]: {offers}")


def _experiment(
    learner: Learner, lightning: Any, loss: Any, optimizer: Any, built: Any
) -> folder.Record:
    detector = learner.detector

    def named(choice: Any) -> Any:
        if choice is None or isinstance(choice, str):
            return choice
        if inspect.isfunction(choice):
            return f"{choice.__name__} {identity.source_digest([choice])}"
        return (
            type(choice).__name__ if choice is built else identity.without_addresses(repr(choice))
        )

    training = asdict(learner.recipe) | {"loss": named(loss), "optimizer": named(optimizer)}
    if built is not None:
        training["optimizer_settings"] = optimisers.settings_of(built)
    if callable(loss):
        learned = (*detector.modules(), *detector.parameters())
        training["loss.own_code"] = identity.source_digest([loss, type(loss)])
        training["loss.own_state"] = state_of(loss, without=learned)
    return {
        "command": "train",
        "mix": [
            {**identity.of_link(each.link), "snr_db": each.snr_db, "weight": each.weight}
            for each in learner.scenarios
        ],
        "training": training | {"accumulated": lightning.accumulate_grad_batches},
        "seed": learner.seed,
        "device": learner.working_device.type,  # a GPU draws other validation samples
        "precision": "double" if detector.is_double or "64" in lightning.precision else "single",
        "ranks": lightning.world_size,
        "detector": detector.description,
        "detector.own_code": identity.source_digest(type(each) for each in detector.modules()),
        "start": identity.digest(weights.values_of(detector)),
    }


def _align(
    out: Path, model: Model, takes_any_start: bool, stored: folder.Record, given: folder.Record
) -> None:
    """Remove from the two records those differences that a continued training may have."""
    stored["training"]["steps"] = max(stored["training"]["steps"], given["training"]["steps"])
    for record in (stored, given):  # it is off while training
        record["detector"].pop("fallback", None)
    saved = out / weights.FILE_NAME
    # A notebook passes the model that this very run left.
    is_its_result = saved.exists() and given["start"] == identity.digest(
        weights.read(saved, model)["values"]
    )
    if is_its_result or takes_any_start:
        given["start"] = stored.get("start")
