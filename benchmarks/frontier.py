"""BER against measured time a vector at 64 x 48: python benchmarks/frontier.py OUT"""

import argparse
from pathlib import Path
from typing import Any

import torch
from timing import ours, processor, race

import unfolded_bp as ubp
from unfolded_bp.report.style import line_styles, new_figure, save
from unfolded_bp.simulation.counts import ErrorCount
from unfolded_bp.simulation.protocols import Stream

LINK, SNR_DB, BATCH = ubp.Link(ubp.OneRing(64, 48)), -4.0, 250
PRESETS = (
    "mmse",
    "layered",
    "layered_plus",
    "layered_search",
    "kbest",
    "ml",
    "oampnet2",
    "ep",
    "ep_learned",
)
DAMPINGS = {2: (0.3, 0.5, 0.7), 4: (0.95, 0.98, 0.99), 16: (0.98, 0.99, 0.997)}
SLOW = ("ml", "oampnet2", "ep", "ep_learned")  # timed on the small batch alone


def count(detector: Any, drops: int, stream: Stream = Stream.EVALUATION) -> ErrorCount:
    errors = ErrorCount()
    for index in range(drops // BATCH):
        batch = LINK.draw(BATCH, SNR_DB, 0, index, stream=stream)
        wrong = (ours(detector, batch).run() > 0).view_as(batch.bits) != batch.bits
        errors.add(wrong.flatten(1).sum(1).tolist(), LINK.bits_per_drop)
    return errors


def best_ep(layers: int, drops: int) -> tuple[str, ubp.Detector]:
    """EP at the damping with the fewest errors on the validation stream."""
    candidates = {
        damping: ubp.load_detector(
            {"preset": "ep", "stages": {"ep": {"layers": layers, "damping": damping}}}
        )
        for damping in DAMPINGS[layers]
    }
    errors = {d: count(each, drops, Stream.VALIDATION).errors for d, each in candidates.items()}
    print(f"EP, {layers} iterations, validation errors by damping: {errors}", flush=True)
    best = min(errors, key=errors.__getitem__)
    return f"ep, {layers} iterations, damping {best}", candidates[best]


def draw(counts: dict[str, ErrorCount], times: dict[Any, float], stem: Path) -> None:
    figure, (axes,) = new_figure(6.2, 4.2)
    styles = line_styles(counts)
    ep = [name for name in counts if name.startswith("ep,")]
    axes.plot([times[n] for n in ep], [counts[n].rate for n in ep], **styles["ep"])
    for name, errors in counts.items():
        style = styles["ep" if name in ep else name]
        axes.plot(times[name], errors.rate, **style)
        axes.vlines(times[name], *errors.interval(), color=style["color"], linewidth=1)
        label = "ep, paper's damping" if name == "ep" else name.partition(", damping")[0]
        offset, side = (6, 3), "left"
        if name in ("layered_search", "ml", "kbest"):
            offset, side = (0, -20), "center"
        elif name == "ep_learned":
            offset = (6, -14)
        elif name in ("layered_plus", "oampnet2"):
            offset, side = (-7, 3), "right"
        place = {"xytext": offset, "textcoords": "offset points", "ha": side}
        axes.annotate(label, (times[name], errors.rate), color=style["color"], fontsize=9, **place)
    axes.set(xscale="log", yscale="log", ylabel="Bit error rate")
    axes.set_xlabel("Microseconds a vector (one core, a new channel for every vector)")
    axes.margins(0.14)
    axes.set_title(f"64 antennas, 48 users, QPSK, $E_s/N_0$ = {SNR_DB:g} dB", fontsize=10)
    save(figure, stem)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path, help="folder for frontier.png and frontier.pdf")
    parser.add_argument("--drops", type=int, default=20000)
    options = parser.parse_args()
    options.out.mkdir(parents=True, exist_ok=True)
    detectors: dict[str, Any] = {name: ubp.load_detector(name) for name in PRESETS}
    detectors |= dict(best_ep(layers, options.drops // 2) for layers in DAMPINGS)
    with torch.no_grad():
        counts = {name: count(each, options.drops) for name, each in detectors.items()}
    batches = [LINK.draw(size, SNR_DB) for size in (250, 2048)]
    times = race(
        {
            name: [ours(each, b) for b in batches[: 1 if name in SLOW else 2]]
            for name, each in detectors.items()
        },
        5,
    )
    print(processor())
    for name, errors in counts.items():
        interval = "[{:.2e}, {:.2e}]".format(*errors.interval())
        print(
            f"{name:<34} {times[name]:>8.0f} us {errors.errors:>7,} of {errors.trials:,} bits"
            f"  {errors.rate:.2e} {interval}"
        )
    draw(counts, times, options.out / "frontier")


if __name__ == "__main__":
    main()
