"""Why blocks fail their CRC: a user was silent, or a setting is to be checked."""

import math

import numpy as np
import torch

from unfolded_bp.experiments.recording import Group, Recording
from unfolded_bp.nr.sionna import as_sionna_sends
from unfolded_bp.receivers.conventions import has_a_good_block, with_either_pilots
from unfolded_bp.receivers.loading import load_receiver
from unfolded_bp.receivers.receiver import Receiver

# Soft symbols could lock onto a user whose pilots are wrong, so these stages read pilots alone.
_FROM_PILOTS = {
    "survey": {"family": "Survey"},
    "pilots": {"family": "Wiener", "layers": 2},
    "last": {"family": "Detect", "detector": "mmse"},
}
_UNHEARD_DB, _ABOVE_CAPACITY_DB = -5.0, 3.0
_SILENT_DB, _AS_QUIET = -8.0, 2.0
_MOST_USERS, _MOST_SLOTS = 12, 3  # that are looked at
_TURNS, _JUMPS = 32, 8  # tried: from symbol to symbol, and at a longer prefix inside a slot
_OF_PILOTS = (
    *("slot_number", "cell_id", "dmrs_id", "dmrs_scid", "ports", "first_prb", "carrier_offset"),
    *("mapping_type", "dmrs_type", "dmrs_length", "dmrs_position", "dmrs_additional"),
)
_OF_DATA = (
    *("rnti", "data_id", "mcs", "mcs_table", "cdm_groups", "dmrs_additional", "symbols"),
    *("rv", "tbs_lbrm"),
)
_PHASE = (
    "no block decodes, since each symbol is turned against the one before. Unless the radio was "
    "kilohertz off, that is the carrier's phase of TS 38.211, 5.4, which was left in or is that of "
    "another frequency: give the carrier's centre as carrier_hz."
)


@torch.no_grad()
def silences(recording: Recording, passes: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """The entries whose user sent nothing, as after a grant that it missed.

    Its pilots are not found, and yet the slot has no more `noise` than those that decode. A user
    that sent other pilots than the settings say would have raised that.
    """
    is_silent = np.zeros_like(passes)
    if passes.any():
        receiver, most = (
            load_receiver({"stages": _FROM_PILOTS}),
            _AS_QUIET * np.median(noise[passes]),
        )
        for group in recording.groups:
            if (is_open := ~passes[group.places] & (noise[group.places] < most)).any():
                is_silent[group.places] = is_open & (
                    _sinrs(recording, receiver, group) < _SILENT_DB
                )
    return is_silent


def _sinrs(recording: Recording, receiver: Receiver, group: Group) -> np.ndarray:
    """Each user's in dB, by the pilots of the standard or by Sionna's."""
    uplink, y = recording.uplink(group, "cpu"), recording.grid(group)
    ways = with_either_pilots(uplink, [as_sionna_sends(each) for each in group.grants])
    sums = [np.bincount(uplink.owners, receiver(y, way.layout).sinr_db.numpy()) for way in ways]
    found: np.ndarray = np.max(sums, 0) / np.bincount(uplink.owners)
    return found


@torch.no_grad()
def advice(recording: Recording, passes: np.ndarray) -> list[str]:
    """From each entry's CRC, and from the pilots of a user's first slots."""
    entries, in_a_frame = recording.entries, recording.schedule.numerology.slots_in_a_frame
    heard = [each for each in entries if each.slot not in recording.skipped]
    good = [each for each, is_good in zip(entries, passes, strict=True) if is_good]
    in_frames = [{each.slot % in_a_frame for each in own} for own in (good, heard)]
    if in_frames[0] == {0} != in_frames[1] and not recording.schedule.is_listed:
        return ["only the first slot decodes: check slot_number and slot_step."]
    users = sorted({each.user for each in heard} - {each.user for each in good})
    if not users:
        return []
    receiver = load_receiver({"stages": _FROM_PILOTS})
    lines: list[str] = []
    for user in users[:_MOST_USERS]:
        own = [
            (group, [entries[place].user for place in group.places].index(user))
            for group in recording.groups
            if group.slot not in recording.skipped
            if any(entries[place].user == user for place in group.places)
        ][:_MOST_SLOTS]
        if not good and not lines and _decodes_when_turned(recording, receiver, own[0][0]):
            return [_PHASE]
        lines.append(f"no block of user {user} decodes. {_cause(recording, receiver, own)}.")
    more = f"no block of {len(users) - _MOST_USERS:,} further users decodes."
    return lines + [more] * (len(users) > _MOST_USERS)


def _cause(recording: Recording, receiver: Receiver, own: list[tuple[Group, int]]) -> str:
    """`own` are groups of a user, with its place in each."""
    sinrs = [_sinrs(recording, receiver, group)[place] for group, place in own]
    found, entry = float(np.median(sinrs)), recording.entries[own[0][0].places[own[0][1]]]
    schedule, sent = recording.schedule, entry.grant.rate_matching
    settings = schedule.puschs[entry.row].settings | {"slot_number": entry.grant.slot_number}
    bits_a_symbol = sent.code.bits / (sent.symbols * sent.layers)
    needed = 10 * math.log10(2 ** min(bits_a_symbol, sent.bits_per_symbol) - 1) + _ABOVE_CAPACITY_DB

    def listed(*keys: str) -> str:
        values = (list(v) if isinstance(v := settings[key], tuple) else v for key in keys)
        marks = ("" if key in schedule.rows[entry.row] else " (assumed)" for key in keys)
        return ", ".join(f"{k}={v}{m}" for k, v, m in zip(keys, values, marks, strict=True))

    if found >= needed and sent.rv in (1, 2) and entry.block == own[0][0].places[own[0][1]]:
        return f"rv={sent.rv} seldom decodes alone: list its block's transmissions under grants"
    if found >= needed:
        return f"Its pilots fit, at an SINR of {found:.0f} dB, so check {listed(*_OF_DATA)}"
    if found >= _UNHEARD_DB:
        return (
            f"Its SINR of {found:.0f} dB is below the {needed:.0f} dB or so that its MCS needs. If "
            f"it should be higher, check {listed(*_OF_PILOTS)}, and that no user on these "
            "resources is left out"
        )
    file = "the grid: its axes, where its slots begin, that its subcarriers rise in frequency"
    if recording.capture.first_samples is not None:
        file = (
            f"the samples: {listed('carrier_prbs', 'subcarrier_spacing_khz')}, that the radio was "
            "tuned to within half that spacing, that the first slot lies within a quarter of a "
            "second of first_sample"
        )
    return (
        f"Its pilots were not found. Unless it is silent, check {listed(*_OF_PILOTS)}. Then check "
        f"{file}, and that I and Q are not swapped"
    )


def _decodes_when_turned(recording: Recording, receiver: Receiver, group: Group) -> bool:
    """The carrier's phase is one turn from each symbol to the next, but for a longer prefix."""
    uplink, y = recording.uplink(group, "cpu"), recording.grid(group)
    assert y is not None
    symbols = torch.tensor(group.allocation.symbols)[:, None, None]
    jumps = range(_JUMPS if group.grants[0].spacing_khz == 15 else 1)
    turns = [
        symbols * k / _TURNS + (symbols >= 7) * j / _JUMPS for j in jumps for k in range(_TURNS)
    ]
    decodes = (
        has_a_good_block(receiver, y * torch.exp(2j * math.pi * each), uplink) for each in turns
    )
    return not next(decodes) and any(decodes)  # the first is the grid as it is
