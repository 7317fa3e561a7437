"""Channels from the user's own files."""

import copy
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import torch

from unfolded_bp.channels.source import ChannelSource, Drops, ResourceGrid
from unfolded_bp.errors import (
    UsageError,
    check_choice,
    check_integer,
    check_number,
    warn,
)

_VALIDATION_SHARE = 0.2  # of the samples that are left to training
_NORMALISATIONS = {
    "user": "scaled to unit mean gain for each user of each sample",
    "global": "scaled by one factor to unit mean gain",
    "none": "left as they are, so the SNR is that of a unit gain",
}
_NOTABLE_FADING_DB = 0.75
_NOTABLE_LIKENESS = 0.99
_MOST_SETS = 100


class UsersIfPool(int):
    """A number of users that only a pool takes. Any other file keeps its own."""


class ChannelFile(ChannelSource):
    """A part of a file, or of a folder of files. `notes` say how it was read.

    Args:
        variable: the array's name, or the names of its real and imaginary parts.
        axes: a name for each axis: `antennas`, `users`, `samples`, `parts`, `paths` (summed),
            `pool` (single users), or any other word. Axes of one name are merged. Or one of
            `quadriga`, `deepmimo`, `sionna_cir` and `sionna_cfr`.
        normalise: `user`, `global` or `none`.
        train_share: the leading share of the samples that forms `train` and `validation`.
        part: `train`, `validation`, `test` or `all`. Parts are runs of neighbouring samples, as
            neighbours in a file are often alike.
        users: how many to draw from a pool for each drop. Other files bring their own number,
            which this must not contradict.
        empty: `leave_out` or `keep` the matrices in which a user is all zero.

    >>> torch.save(torch.randn(200, 16, dtype=torch.complex64), "site.pt")
    >>> source = ubp.ChannelFile("site.pt", axes=["pool", "antennas"], users=4)
    >>> source.channels(5, torch.Generator()).shape
    torch.Size([5, 16, 4])
    """

    kind = "file"
    distinct: int

    def __init__(
        self,
        path: str | Path,
        variable: str | Sequence[str] | None = None,
        axes: str | Sequence[str] | None = None,
        normalise: str = "user",
        train_share: float = 0.6,
        part: str = "all",
        users: int | None = None,
        empty: str = "leave_out",
    ) -> None:
        # Imported only now: the readers would delay the start of every command.
        from unfolded_bp.channels.stored import archive, layout, samples

        self._normalise = check_choice("normalisation", normalise, _NORMALISATIONS)
        path = Path(str(path)).expanduser()
        first, *others = members = archive.open_members(path, variable, axes)
        super().__init__(*first.sample_shape[1:])
        self._keeps_empty = check_choice("channel.empty", empty, ("leave_out", "keep")) == "keep"
        self.samples = data = samples.Samples(members, self._keeps_empty)
        self.users = len(data.columns)
        self._first = first
        self._drawn = self._entries_in_a_drop(users)
        super().__init__(self.antennas, self.users * self._drawn)
        share = check_number("train_share", train_share, 0, 1)
        self.label, self._first_test = path.name, min(round(share * data.count), data.count - 1)
        gains = data.gains
        divisors = {"user": gains, "global": gains[data.usable.any(1)].mean()}
        self._scales = 1 / np.sqrt(np.where(gains > 0, divisors.get(normalise, 1.0), 1.0))

        square = " The matrices are square: if that is the wrong way round, give channel.axes."
        self._reading = [
            f"Read {first.variable} in {path} as ({first.reading})"
            + (f", and {len(others)} more files." if others else ".")
            + square * (self.antennas == self.users and axes is None),
            *self._notes_on_gains(),
        ]
        if reversal := layout.reversal_warning(
            f"{first.variable} in {path}", first.array, first.axes
        ):
            warn(reversal)
            self._reading.append(f"{reversal}.")
        self._choose_part(part)

    def draw(self, drops: range, generator: torch.Generator) -> Drops:
        samples, usable, turns = self._samples_of(drops, generator)
        matrices = (usable.cumsum(1) <= (turns % usable.sum(1))[:, None]).sum(1)
        return self._read(samples, matrices, generator.device)

    def over_slot(self, drops: range, generator: torch.Generator, grid: ResourceGrid) -> Drops:
        samples, usable, turns = self._samples_of(drops, generator)
        matrices = np.stack(list(map(self._band(grid).slot, usable, turns)))
        return self._read(samples, matrices, generator.device)

    def notes_on(self, grid: ResourceGrid) -> tuple[str, ...]:
        return (self._band(grid).note,)

    def part(self, name: str) -> Self:
        if self._part_name == "test":
            raise UsageError("training never sees a file's test part: leave `part` out")
        other = copy.copy(self)
        other._choose_part(name)
        return other

    def others(self) -> Self:
        other = copy.copy(self)
        other._choose_part("train")
        return other

    def identity(self) -> dict[str, Any]:
        """The data and the part are in `summary`."""
        empty = "leave_out" if self.samples.has_empty and not self._keeps_empty else "keep"
        return {"kind": self.kind, "normalise": self._normalise, "empty": empty}

    def summary(self) -> dict[str, Any]:
        return {
            **super().summary(),
            "fingerprint": self.samples.fingerprint,
            "samples": [self._part.start, self._part.stop],
            "first_test_sample": self._first_test,
        }

    def overlaps(self, trained: Mapping[str, Any]) -> bool:
        is_same_file = trained.get("fingerprint") == self.samples.fingerprint
        return is_same_file and self._part.start < trained["first_test_sample"]

    def _band(self, grid: ResourceGrid) -> Any:
        from unfolded_bp.channels.stored.band import Band

        return Band(self._first, grid)

    def _samples_of(self, drops: range, generator: torch.Generator) -> tuple[np.ndarray, ...]:
        """Each drop's samples, their usable matrices, and a count that chooses among those."""
        rounds, places = np.divmod(np.asarray(drops, np.int64), self.distinct)
        is_pool = self.samples.is_pool
        samples = self._from_pool(places, generator) if is_pool else self._order[places, None]
        return samples, self.samples.usable[samples[:, 0]], rounds + places

    def _read(self, samples: np.ndarray, matrices: np.ndarray, device: torch.device) -> Drops:
        h = self.samples.read(samples.ravel(), matrices.repeat(self._drawn, 0))
        scales = np.expand_dims(self._scales[samples.ravel()], tuple(range(1, h.ndim - 1)))
        h = (h * scales.astype(np.float32)).reshape(*samples.shape, *h.shape[1:])
        joined = np.moveaxis(h, 1, -2).reshape(*matrices.shape, self.antennas, self.users)
        return Drops(torch.as_tensor(np.ascontiguousarray(joined), device=device))

    def _entries_in_a_drop(self, users: int | None) -> int:
        if not self.samples.is_pool:
            if users not in (None, self.users) and not isinstance(users, UsersIfPool):
                raise UsageError(
                    f"system.users={users}, but the file has {self.users}. To draw {users} of them "
                    f"for each drop, name their axis `pool`; it was read as ({self._first.reading})"
                )
            return 1
        if users is None:
            raise UsageError("a pool needs `users`: how many to draw for each drop")
        if check_integer("users", users) % self.users:
            raise UsageError(
                f"each entry of the pool has {self.users} users: draw a multiple of that"
            )
        return int(users) // self.users

    def _from_pool(self, places: np.ndarray, generator: torch.Generator) -> np.ndarray:
        """Drop i draws from set i of the users alone, so the sets are independent units."""
        seed = int(torch.randint(2**31, (), device=generator.device, generator=generator))
        choose = np.random.default_rng(seed).choice
        rows = [choose(self._order[k :: self.distinct], self._drawn, replace=False) for k in places]
        return np.array(rows, np.int64).reshape(len(places), self._drawn)

    def _choose_part(self, name: str) -> None:
        total, first_test = self.samples.count, self._first_test
        first_validation = first_test - max(1, round(_VALIDATION_SHARE * first_test))
        parts = {
            "train": range(first_validation),
            "validation": range(max(0, first_validation), first_test),
            "test": range(first_test, total),
            "all": range(total),
        }
        self._part_name, self._part = name, parts[check_choice("part", name, parts)]
        kept = np.array(self._part, np.int64)[self.samples.usable[self._part].any(1)]
        what, usable = "users" if self.samples.is_pool else "samples", len(kept)
        kept = kept[np.sort(np.unique(self.samples.originals[kept], return_index=True)[1])]
        if not self._part:
            raise UsageError(
                f"the part {name} is empty: train_share leaves {first_test} of {total} "
                "samples to training, which needs at least 2"
            )
        if len(kept) < self._drawn:
            raise UsageError(
                f"the part {name} has {len(kept)} {what} that are not all zero or repeats, and a "
                f"drop needs {self._drawn}: change channel.train_share"
                + " or system.users"
                * self.samples.is_pool
            )
        # A run that stops early must not see only the start of a route.
        self._order = kept[np.random.default_rng(0).permutation(len(kept))]
        self.distinct = len(kept)
        notes = [f"Part {name}: {what} {self._part.start + 1} to {self._part.stop} of {total}."]
        if self.samples.is_pool:
            self.distinct = (
                1 if name == "train" else min(_MOST_SETS, max(1, len(kept) // (2 * self._drawn)))
            )
            notes[0] += (
                f" Each drop takes {self._drawn} from one of {self.distinct} disjoint sets of them."
            )
        if len(kept) < usable:
            notes.append(f"Left out as identical to another: {usable - len(kept):,} of them.")
        if name == "test" and (seen := int((self.samples.originals[kept] < first_test).sum())):
            notes.append(f"{seen:,} of them repeat one that is left to training.")
        if self.samples.likeness > _NOTABLE_LIKENESS and self.distinct > 1:
            notes.append(
                f"Neighbouring {what} are nearly identical, with a correlation of "
                f"{self.samples.likeness:.3f}: the intervals may be too narrow."
            )
        if self.distinct == 1 and name != "train":
            notes.append(
                "That is one independent sample: intervals cover the noise, not other channels."
            )
        self.notes = (*self._reading, *notes)

    def _notes_on_gains(self) -> list[str]:
        decibels = 10 * np.log10(self.samples.gains[self.samples.gains > 0])
        notes = [
            f"Users' gains lie between {decibels.min():.1f} and {decibels.max():.1f} dB; "
            f"{_NORMALISATIONS[self._normalise]}."
        ]
        if self._normalise == "user" and decibels.std() > _NOTABLE_FADING_DB:
            notes.append(
                f"That removes their spread of {decibels.std():.1f} dB, fading included, which "
                "lowers error rates: channel.normalise=global keeps it."
            )
        if self.samples.left_out:
            notes.append(
                f"Left out as all zero: {self.samples.left_out}. channel.empty=keep keeps them."
            )
        return notes
