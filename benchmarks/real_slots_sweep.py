"""Random real slots, in which no learned receiver may give NaN or fall behind a classical one.

    python benchmarks/real_slots_sweep.py [--first 0] [--settings 500]

Setting i is a function of i alone. `ls_mmse` is told N0, and the others get a wrong one or none.
Where a learned receiver has more errors in the first slots, fresh slots decide: it is behind in
blocks, or in bits before the decoder, if it has more errors there by three standard errors over
the slots. Grids that are not 5G's have no code, so only `layered_joint` and bits count there.
"""

import argparse
import random
import warnings
from collections import Counter
from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import torch
from faults import FAULTS, with_faults
from other_grids import OtherGrid
from torch import Tensor

import unfolded_bp as ubp
from unfolded_bp.simulation.adapters import contender_on
from unfolded_bp.simulation.scoring import score
from unfolded_bp.tools.tensors import seeded

OURS, BASELINES = ("layered_joint", "layered_turbo"), ("ls_irc", "ls_mmse")
SLOTS, FURTHER_BATCHES, STANDARD_ERRORS = 4, 16, 3.0
COUNTS = ("blocks", "bits")
OTHER_GRIDS = 0.2  # their share of the settings


class Setting(NamedTuple):
    link: ubp.SlotLink | OtherGrid
    snr_db: float
    words: str
    faults: tuple[str, ...] = ()
    number: int = 0


def source_of(draw: random.Random, antennas: int, users: int) -> ubp.ChannelSource:
    """Profiles D and E have a line of sight. At 3.5 GHz, 128 m/s is 1.5 kHz."""
    spread_ns = draw.choice([10, 30, 100, 300, 600, 1000])
    doppler_hz = draw.choice([5, 30, 100, 300, 700, 1500])
    cell = {"cross_polarised": antennas > 1, "top_speed": round(doppler_hz / 11.675, 1)}
    kind = draw.choice(["tdl"] * 5 + ["cdl", "umi", "uma"])
    if kind == "tdl":
        return ubp.Tdl(antennas, users, draw.choice("ABCDE"), spread_ns, doppler_hz)
    if kind == "cdl":
        return ubp.Cdl(antennas, users, draw.choice("ABCDE"), spread_ns, **cell)
    return (ubp.UMi if kind == "umi" else ubp.UMa)(antennas, users, indoor_share=0.3, **cell)


def slot_of(draw: random.Random, users: int) -> dict[str, Any]:
    def band() -> list[int]:
        return [first := draw.randrange(prbs), draw.randint(1, prbs - first)]

    def each_user(choose: Any, usual: Any, chance: float = 0.4) -> Any:
        return [choose() for _ in range(users)] if draw.random() < chance else usual

    prbs, table = draw.choice([1, 2, 3, 4, 4, 6, 9, 16, 25]), draw.choice([1, 1, 2])
    count, mapping = draw.choice([14, 14, 14, draw.randint(2, 13)]), draw.choice("AAB")
    interferers, gives_n0 = draw.choice([0, 0, 0, 1, 1, 2]), draw.random() < 0.4
    return {
        "prbs": prbs,
        "mcs_table": table,
        "mcs": each_user(lambda: draw.randint(3, 27), draw.randint(3, 27)),
        "layers": each_user(lambda: draw.choice([1, 1, 2, 2, 3, 4]), 1, 0.25),
        "bands": each_user(lambda: draw.choice([None, band()]), None),
        "power_db": each_user(lambda: round(draw.uniform(-7.5, 7.5), 1), 0),
        "silent": [draw.randrange(users)] if users > 1 and draw.random() < 0.25 else [],
        "subcarrier_spacing_khz": draw.choice([15, 30, 30, 30, 60, 120]),
        "mapping_type": mapping,
        "symbols": [0 if mapping == "A" else draw.randint(0, 14 - count), count],
        "dmrs_type": draw.choice([None, 1, 2]),
        "dmrs_length": draw.choice([None, None, 2]),
        "dmrs_additional": draw.choice([0, 1, 1, 2, 3]),
        "cdm_groups": draw.choice([None, None, 1, 2]),
        "top_timing_offset_us": draw.choice([0, 0.3, 1]),
        "top_frequency_offset_hz": draw.choice([0, 100, 300]),
        "offset_domain": draw.choice(["frequency", "time"]),
        "interferers": interferers,
        "interference_db": draw.choice([0, 10, 10, 20, 30]),
        "interference_band": draw.choice([None, band()]),
        "gives_n0": gives_n0,
        "n0_error_db": gives_n0 * draw.choice([-40, -10, 0, 10, 40]),
    }


def sound_setting(number: int) -> Setting:
    """A 5G slot and a radio without faults. It draws again until 5G allows the slot."""
    draw = random.Random(number)
    antennas, snr_db = draw.choice([1, 2, 4, 4, 8, 16, 32]), round(draw.uniform(-15, 50), 1)
    users = draw.randint(1, min(8, antennas + (draw.random() < 0.1)))
    source = source_of(draw, antennas, users)
    while True:
        try:
            link = ubp.SlotLink(source, pusch=(slot := slot_of(draw, users)))
        except ubp.UsageError:
            continue
        if len(link.slot.layout("cpu").mixture.bits) <= max(users, antennas):
            words = f"{antennas} x {users}, {snr_db} dB, {source.kind} {source.options}, {slot}"
            return Setting(link, snr_db, words)


def setting(number: int) -> Setting:
    draw = random.Random(f"radio {number}")
    if draw.random() < OTHER_GRIDS:
        antennas, snr_db = draw.choice([1, 2, 4, 8, 16]), round(draw.uniform(-5, 45), 1)
        with seeded(number):
            grid = OtherGrid(draw, antennas, draw.randint(1, min(8, antennas)))
        case = Setting(grid, snr_db, f"{antennas} antennas, {snr_db} dB, {grid.words}")
    else:
        case = sound_setting(number)
    faults = tuple(draw.choices([*FAULTS, "senders"], k=draw.choice([0, 1, 1, 1, 2])))
    return case._replace(words=f"{case.words}, {faults}", faults=faults, number=number)


def batch_of(case: Setting, index: int) -> Any:
    with seeded(2**20 * case.number + index):
        batch = case.link.draw(SLOTS, case.snr_db, seed=18, index=index)
        y = with_faults(batch, case.faults, case.number)
    return batch._replace(y=y) if isinstance(case.link, OtherGrid) else replace(batch, y=y)


def errors_in(case: Setting, batch: Any, name: str, receiver: ubp.Receiver) -> Tensor:
    """`[counts, slots]`. A NaN raises an error."""
    n0 = batch.true_n0 if name == "ls_mmse" else batch.n0
    if isinstance(case.link, OtherGrid):
        llr = batch.layout.at_data(receiver(batch.y, batch.layout, n0).llr)
        assert llr.isfinite().all()
        bits = (((llr > 0) != batch.bits) & batch.layout.carries).sum((1, 2, 3))
        return torch.stack((0 * bits, bits))
    scored = score(contender_on(case.link, name, receiver), replace(batch, n0=n0), case.link.code)
    assert torch.tensor(list(scored.means.values())).isfinite().all()
    return torch.tensor([scored.errors[count][0] for count in COUNTS])


@torch.no_grad()
def errors(case: Setting, receivers: dict[str, Any], batches: range) -> dict[str, Tensor]:
    found: dict[str, list[Tensor]] = {name: [] for name in receivers}
    for index in batches:
        batch = batch_of(case, index)
        for name, receiver in receivers.items():
            found[name].append(errors_in(case, batch, name, receiver))
    return {name: torch.cat(each, 1).double() for name, each in found.items()}


def judged(
    case: Setting, receivers: dict[str, Any], counts: tuple[str, ...] = COUNTS
) -> tuple[list[str], dict[str, Tensor]]:
    """Who is behind whom in what, and the errors which that rests on."""
    ours = OURS[:1] if isinstance(case.link, OtherGrid) else OURS
    found = errors(case, {name: receivers[name] for name in (*ours, *BASELINES)}, range(1))

    def excess(name: str, other: str, what: str) -> Tensor:
        return (found[name] - found[other])[COUNTS.index(what)]

    doubts = [each for each in product(ours, BASELINES, counts) if excess(*each).sum() > 0]
    if involved := {name: receivers[name] for each in doubts for name in each[:2]}:
        found = errors(case, involved, range(1, 1 + FURTHER_BATCHES))
    behind = [
        f"{name} behind {other} in {what}"
        for name, other, what in product(ours, BASELINES, counts)
        if name in involved and other in involved
        if (own := excess(name, other, what)).mean() > STANDARD_ERRORS * own.std() / len(own) ** 0.5
    ]
    return behind, found


def shipped() -> dict[str, ubp.Receiver]:
    return {name: ubp.load_receiver(name) for name in (*OURS, *BASELINES)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--settings", type=int, default=500)
    options, receivers, failures = parser.parse_args(), shipped(), Counter[str]()
    warnings.simplefilter("ignore")
    print(f"{' and '.join(COUNTS)} in error")
    for number in range(options.first, options.first + options.settings):
        behind, found = judged(case := setting(number), receivers)
        counts = "  ".join(f"{k} {each.sum(1).long().tolist()}" for k, each in found.items())
        verdict = f"  BEHIND: {', '.join(behind)}, at {case.words}" if behind else ""
        print(
            f"{number:>4}  {next(iter(found.values())).shape[1]:>3} slots  {counts}{verdict}",
            flush=True,
        )
        failures.update(behind)
    for what, name, other in product(COUNTS, OURS, BASELINES):
        words = f"{name} behind {other} in {what}"
        print(f"{words}: {failures[words]} of {options.settings} settings")


if __name__ == "__main__":
    main()
