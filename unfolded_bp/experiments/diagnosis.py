"""What to check when none of a user's blocks passes its CRC."""

import math
from dataclasses import asdict

import numpy as np
import torch

from unfolded_bp.experiments.recording import Recording
from unfolded_bp.receivers.loading import load_receiver

# Soft symbols could lock onto a user whose pilots are wrong, so these stages read pilots alone.
_FROM_PILOTS = {
    "survey": {"family": "Survey"},
    "pilots": {"family": "Wiener", "layers": 2},
    "last": {"family": "Detect", "detector": "mmse"},
}
_UNHEARD_DB, _ABOVE_CAPACITY_DB = -5.0, 3.0
_OF_PILOTS = (
    *("slot_number", "cell_id", "dmrs_id", "dmrs_scid", "ports", "first_prb", "mapping_type"),
    *("dmrs_type", "dmrs_length", "dmrs_position", "dmrs_additional"),
)
_OF_DATA = ("rnti", "data_id", "mcs", "mcs_table", "cdm_groups", "dmrs_additional", "symbols")


@torch.no_grad()
def advice(recording: Recording, passes: np.ndarray) -> list[str]:
    """From the CRCs `[slots, users]`, and the SINRs that the pilots give in the first slots."""
    if len(passes) > 1 and passes[0].any() and not passes[1:].any():
        return ["only the first slot decodes: check slot_number and slot_step."]
    if not (users := np.flatnonzero(~passes.any(0)).tolist()):
        return []
    _, pusch, y = next(recording.pieces("cpu"))
    layout, settings = pusch.layout("cpu"), asdict(pusch)
    sinr_db = load_receiver({"stages": _FROM_PILOTS})(y, layout).sinr_db.median(0).values

    def listed(keys: tuple[str, ...]) -> str:
        values = (list(v) if isinstance(v := settings[key], tuple) else v for key in keys)
        marks = ("" if key in recording.given else " (assumed)" for key in keys)
        return ", ".join(f"{k}={v}{m}" for k, v, m in zip(keys, values, marks, strict=True))

    lines = []
    for user in users:
        is_own = torch.tensor(pusch.owners) == user
        bits_a_symbol = pusch.lengths[user] / int(layout.is_data[..., is_own].sum())
        needed = 10 * math.log10(2**bits_a_symbol - 1) + _ABOVE_CAPACITY_DB
        if (found := float(sinr_db[is_own].mean())) < min(_UNHEARD_DB, needed):
            cause = (
                f"Its pilots were not found. Unless it is silent, check {listed(_OF_PILOTS)}. "
                "Then check the grid: its axes, where its slots begin, that its subcarriers rise "
                "in frequency, and that I and Q are not swapped"
            )
        elif found < needed:
            cause = (
                f"Its SINR of {found:.0f} dB is below the {needed:.0f} dB or so that its MCS "
                f"needs. If it should be higher, check {listed(_OF_PILOTS)}, and that no user on "
                "these resources is left out"
            )
        else:
            cause = f"Its pilots fit, at an SINR of {found:.0f} dB, so check {listed(_OF_DATA)}"
        lines.append(f"no block of user {user} decodes. {cause}.")
    return lines
