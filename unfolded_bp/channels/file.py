"""Channels from the user's own files."""

import hashlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch

from unfolded_bp.channels.archive import open_members
from unfolded_bp.channels.source import ChannelSource, Drops
from unfolded_bp.errors import UsageError, check_choice, check_number

HELD_BYTES = 2**29  # a file up to this size is kept in memory
_VALIDATION_SHARE = 0.2  # of the samples that are left to training
_NORMALISATIONS = {
    "user": "scaled to unit mean gain for each user of each sample",
    "global": "scaled by one factor to unit mean gain",
    "none": "left as they are, so the SNR is that of a unit gain",
}


class ChannelFile(ChannelSource):
    """A part of a file, or of a folder of files. Sizes come from the file.

    Args:
        variable: the array's name, or the names of its real and imaginary parts.
        axes: a name for each axis: `antennas`, `users`, `samples`, `parts`, or any other word.
        normalise: `user`, `global` or `none`.
        train_share: the leading share of the samples that forms `train` and `validation`.
        part: `train`, `validation`, `test` or `all`. Parts are runs of neighbouring samples, as
            neighbours in a file are often alike.
    """

    kind = "file"
    distinct: int

    def __init__(
        self,
        path: str | Path,
        variable: str | Sequence[str] | None = None,
        axes: Sequence[str] | None = None,
        normalise: str = "user",
        train_share: float = 0.6,
        part: str = "all",
    ) -> None:
        check_choice("normalisation", normalise, _NORMALISATIONS)
        path = Path(str(path)).expanduser()
        self._members = open_members(path, variable, axes)
        first = self._members[0]
        self._matrices, *size = first.sample_shape
        super().__init__(*size)
        self._starts = np.cumsum([0, *(member.samples for member in self._members)])
        total = int(self._starts[-1])
        self._first_test = min(
            round(check_number("train_share", train_share, 0, 1) * total), total - 1
        )
        self._part = self._choose_part(part, total)
        self.label, self.distinct = path.name, len(self._part)
        # A run that stops early must not see only the start of a route.
        self._order = self._part.start + np.random.default_rng(0).permutation(self.distinct)

        gains = self._scan(total)
        if not gains.any():
            raise UsageError(f"the channels of {path} are all zero")
        divisors = {"user": gains, "global": np.full_like(gains, gains.mean())}
        self._scales = 1 / np.sqrt(np.where(gains > 0, divisors.get(normalise, 1.0), 1.0))
        decibels = 10 * np.log10(gains[gains > 0])
        reading = ", ".join(f"{length} {name}" for name, length in first.lengths.items())
        square = " The matrices are square: if that is the wrong way round, give channel.axes."
        self.notes = (
            f"Read {first.variable} in {path} as ({reading})"
            + (f", and {len(self._members) - 1} more files." if len(self._members) > 1 else ".")
            + square * (self.antennas == self.users and axes is None),
            f"Users' gains lie between {decibels.min():.1f} and {decibels.max():.1f} dB; "
            f"{_NORMALISATIONS[normalise]}.",
            f"Part {part}: samples {self._part.start + 1} to {self._part.stop} of {total}.",
        )

    def draw(self, drops: range, generator: torch.Generator) -> Drops:
        rounds, places = np.divmod(np.asarray(drops, np.int64), self.distinct)
        samples, matrices = self._order[places], (rounds + places) % self._matrices
        if self._held is not None:
            h = self._held[samples, matrices]
        else:
            h = np.empty((len(drops), self.antennas, self.users), np.complex64)
            for drop in samples.argsort():  # file by file
                file = int(np.searchsorted(self._starts, samples[drop], "right")) - 1
                sample = samples[drop] - self._starts[file]
                h[drop] = self._members[file].matrix(sample, matrices[drop])
        scaled = h * self._scales[samples, None].astype(np.float32)
        return Drops(torch.as_tensor(scaled, device=generator.device))

    def summary(self) -> dict[str, Any]:
        return {
            **super().summary(),
            "fingerprint": self._fingerprint,
            "samples": [self._part.start, self._part.stop],
            "first_test_sample": self._first_test,
        }

    def _choose_part(self, part: str, total: int) -> range:
        first_validation = self._first_test - max(1, round(_VALIDATION_SHARE * self._first_test))
        parts = {
            "train": range(first_validation),
            "validation": range(max(0, first_validation), self._first_test),
            "test": range(self._first_test, total),
            "all": range(total),
        }
        if not parts[check_choice("part", part, parts)]:
            raise UsageError(
                f"the part {part} is empty: train_share leaves {self._first_test} of {total} "
                "samples to training, which needs at least 2"
            )
        return parts[part]

    def _scan(self, total: int) -> np.ndarray:
        """One pass over the data, to check it and hold it. Returns the `[samples, M]` gains."""
        shape = total, self._matrices, self.antennas, self.users
        fits = 8 * np.prod(shape, dtype=float) <= HELD_BYTES
        self._held = np.empty(shape, np.complex64) if fits else None
        gains, digest, at = np.empty((total, self.users)), hashlib.sha256(), 0
        for member, start in zip(self._members, self._starts, strict=False):
            for piece in member.pieces():
                finite = np.isfinite(piece).all((1, 2, 3))
                if not finite.all():
                    raise UsageError(
                        f"{member.variable} in {member.path} contains NaN or Inf, first in "
                        f"sample {at - start + finite.argmin() + 1}"
                    )
                here = slice(at, at + len(piece))
                gains[here] = np.square(np.abs(piece), dtype=np.float64).mean((1, 2))
                digest.update(piece.data)
                if self._held is not None:
                    self._held[here] = piece
                at += len(piece)
        self._fingerprint = digest.hexdigest()[:16]
        return gains
