"""Counts of earlier formats that today's corrected detectors and receivers might not repeat."""

import shutil
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from unfolded_bp.detectors.precision import beyond_single
from unfolded_bp.errors import warn
from unfolded_bp.report.results import COUNTS_FILE, Results

Record = Mapping[str, Any]
KEPT_IN = "before_corrections"
_EQUAL_POWERS = ("one_ring", "rayleigh", "kronecker", "3gpp")
_UNCHANGED = {"MmseBp", "Zf"}
_AS_THEY_WERE = ("LeastSquares", "Lmmse", "TrueChannel", "Beams", "Detect")
_FADING = 2.0  # how far a channel's energy may lie above its mean


def stale_detectors(run: Record) -> list[str]:
    """Those that may count differently at any SNR. Nothing can be said of a user's own code."""
    is_plain_link = run["device"] == "cpu" and run["channel"]["kind"] in _EQUAL_POWERS
    # MF-GaBP's correction changes the size of its LLRs, and for QPSK no sign.
    by_signs = run["system"]["modulation"] == "qpsk" and run["code"] is None
    unchanged = _UNCHANGED | {"MfGabp"} if by_signs else _UNCHANGED

    def is_stale(detector: Record) -> bool:
        stages = detector.get("stages", {}).values()
        families = {stage["family"].removeprefix("ubp.") for stage in stages}
        by_inverse = run["backend"] == "torch" and any(s.get("scope") == "array" for s in stages)
        return (
            not is_plain_link or "own_code" in detector or by_inverse or not families <= unchanged
        )

    return [name for name, detector in run["detectors"].items() if is_stale(detector)]


def stale_receivers(run: Record) -> list[str]:
    """All but those that were told N0, and then took the pilots or the channel as they were."""
    is_told = run["link"].get("gives_n0", True)

    def is_stale(receiver: Record) -> bool:
        stages = receiver.get("stages", {}).values()
        has_changed = any(s["family"] not in _AS_THEY_WERE or s.get("recheck") for s in stages)
        return has_changed or (
            bool(stages) and not is_told and "TrueChannel" not in (s["family"] for s in stages)
        )

    return [name for name, receiver in run["detectors"].items() if is_stale(receiver)]


def set_aside(out: Path, run: Record, everywhere: list[str]) -> None:
    """Copy the run's files to a folder inside it, and go on without the stale counts.

    These are all of the detectors `everywhere`, and the others' at SNRs beyond single precision.
    """
    if not (out / COUNTS_FILE).exists():
        return
    results = Results.load(out)
    energy, users = _FADING * run["source"]["antennas"], run["source"]["users"]
    stale: dict[str, list[str]] = {}
    for point in results.points:
        n0 = 10 ** ((results.axis_offset_db - point.snr_db) / 10)
        for name in list(point.tallies):
            has_layers = "stages" in run["detectors"].get(name, {}) and "link" not in run
            if name in everywhere or (has_layers and beyond_single(n0, energy, users)):
                stale.setdefault(name, []).append(f"{point.snr_db:g}")
                del point.tallies[name]
    if not stale:
        return
    if not (kept := out / KEPT_IN).exists():  # it appears whole or not at all
        (partial := out / f".{KEPT_IN}.partial").mkdir(exist_ok=True)
        for file in out.iterdir():
            if file.is_file() and not file.name.startswith((".", "events.")):
                shutil.copyfile(file, partial / file.name)
        partial.rename(kept)
    results.detectors = [name for name in results.detectors if name not in everywhere]
    results.save(out)
    listed = ", ".join(
        name if name in everywhere else f"{name} at {'/'.join(snrs)} dB"
        for name, snrs in stale.items()
    )
    warn(
        f"the counts of {listed} are stale: they have been corrected since. Those that "
        f"this run asks for are counted anew, and all the old counts are kept in {kept}"
    )
