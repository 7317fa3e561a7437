"""Random real slots, in which neither shipped receiver may give NaN or fall behind `ls_mmse`.

    python benchmarks/real_slots_sweep.py [--first 0] [--settings 300]

Setting i is a function of i alone. `ls_mmse` is told N0, and the others get a wrong one or none.
Where one of them has more errors in the first slots, fresh slots decide: it is behind in blocks, or
in bits before the decoder, if it has more errors there by three standard errors over the slots.
"""

import argparse
import random
import warnings
from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

import unfolded_bp as ubp
from unfolded_bp.simulation.adapters import contender_on
from unfolded_bp.simulation.scoring import score

OURS, BASELINE = ("layered_joint", "layered_turbo"), "ls_mmse"
SLOTS, FURTHER_BATCHES, STANDARD_ERRORS = 4, 16, 3.0
COUNTS = ("blocks", "bits")


class Setting(NamedTuple):
    link: ubp.SlotLink
    snr_db: float
    words: str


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


def setting(number: int) -> Setting:
    """Draws again until 5G allows the slot."""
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


@torch.no_grad()
def errors(
    case: Setting, receivers: dict[str, Any], batches: range, counts: tuple[str, ...] = COUNTS
) -> dict[str, Tensor]:
    """Each receiver's, as `[counts, slots]`. A NaN raises an error."""
    found: dict[str, list[Tensor]] = {name: [] for name in receivers}
    for index in batches:
        batch = case.link.draw(SLOTS, case.snr_db, seed=18, index=index)
        for name, receiver in receivers.items():
            told = replace(batch, n0=batch.true_n0) if name == BASELINE else batch
            scored = score(contender_on(case.link, name, receiver), told, case.link.code)
            assert torch.tensor(list(scored.means.values())).isfinite().all()
            found[name].append(torch.tensor([scored.errors[count][0] for count in counts]))
    return {name: torch.cat(each, 1).double() for name, each in found.items()}


def judged(
    case: Setting, receivers: dict[str, Any], counts: tuple[str, ...] = COUNTS
) -> tuple[list[str], dict[str, Tensor]]:
    """Who is behind in what, and the errors which that rests on."""
    found = errors(case, receivers, range(1), counts)
    if not any((found[name].sum(1) > found[BASELINE].sum(1)).any() for name in OURS):
        return [], found
    found, behind = errors(case, receivers, range(1, 1 + FURTHER_BATCHES), counts), []
    for name in OURS:
        excess = found[name] - found[BASELINE]
        is_behind = excess.mean(1) > STANDARD_ERRORS * excess.std(1) / excess.shape[1] ** 0.5
        behind += [f"{name} in {what}" for what, own in zip(counts, is_behind, strict=True) if own]
    return behind, found


def shipped() -> dict[str, ubp.Receiver]:
    return {name: ubp.load_receiver(name) for name in (*OURS, BASELINE)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--settings", type=int, default=300)
    options, receivers, failures = parser.parse_args(), shipped(), Counter[str]()
    warnings.simplefilter("ignore")
    print(f"{' and '.join(COUNTS)} in error with {', '.join(receivers)}")
    for number in range(options.first, options.first + options.settings):
        behind, found = judged(case := setting(number), receivers)
        counts = "  ".join(str(each.sum(1).long().tolist()) for each in found.values())
        verdict = f"  BEHIND: {', '.join(behind)}, at {case.words}" if behind else ""
        print(f"{number:>4}  {found[BASELINE].shape[1]:>3} slots  {counts}{verdict}", flush=True)
        failures.update(behind)
    for case_of in (f"{name} in {what}" for what in COUNTS for name in OURS):
        print(f"{case_of}: behind {BASELINE} in {failures[case_of]} of {options.settings} settings")


if __name__ == "__main__":
    main()
