"""The samples of a file after one pass over it: which are empty, their gains, and their data."""

import hashlib

import numpy as np

from unfolded_bp.channels.stored.archive import Member
from unfolded_bp.channels.stored.layout import POOL
from unfolded_bp.errors import UsageError

HELD_BYTES = 2**29  # a file up to this size is kept in memory
_SAMPLES_COMPARED = 200  # at the start of each piece


class Samples:
    """All samples of one or more files.

    Attributes:
        columns: the users that are kept.
        usable: `[samples, matrices]` whether a matrix is kept.
        gains: `[samples, kept users]` the mean power of an entry, over the matrices that are kept.
        originals: `[samples]` the first sample that is identical to each, unless all zero.
        likeness: the median correlation of neighbouring samples that are not identical.
        left_out: in words; empty if nothing is.
    """

    def __init__(self, members: list[Member], keep_empty: bool) -> None:
        self._members, self.is_pool = members, POOL in members[0].axes
        self._starts = np.cumsum([0, *(member.samples for member in members)])
        self.count = int(self._starts[-1])
        powers = self._scan()
        if not (filled := powers > 0).any():
            raise UsageError(f"the channels of {members[0].path} are all zero")
        self.has_empty = not filled.all()
        self.columns = np.flatnonzero(filled.any((0, 1)) | keep_empty)
        self.usable: np.ndarray = np.asarray(filled[..., self.columns].all(-1) | keep_empty)
        if self.is_pool:  # the users of a drop share one subcarrier, so all need the same ones
            common = self.usable.any(0)
            self.usable = np.asarray(self.usable[:, common].all(1, keepdims=True) & common)
        if not self.usable.any():
            raise UsageError(
                f"every matrix of {members[0].path} has a user that is all zero: name that axis "
                "`pool` to draw from the others, or give channel.empty=keep"
            )
        summed = np.einsum("smu,sm->su", powers, self.usable)[:, self.columns]
        self.gains = summed / np.maximum(self.usable.sum(1, keepdims=True), 1)
        self.left_out = self._in_words(powers.shape[-1])

    def read(self, samples: np.ndarray, matrices: np.ndarray) -> np.ndarray:
        """`[*matrices.shape, N, kept users]`. The first axis of `matrices` runs with `samples`."""
        if self._held is not None:
            rows = np.expand_dims(samples, tuple(range(1, matrices.ndim)))
            return np.asarray(self._held[rows, matrices][..., self.columns])
        h = np.empty((*matrices.shape, *self._members[0].sample_shape[1:]), np.complex64)
        for place in samples.argsort():  # file by file
            file = int(np.searchsorted(self._starts, samples[place], "right")) - 1
            h[place] = self._members[file].matrices(
                samples[place] - self._starts[file], matrices[place]
            )
        return h[..., self.columns]

    def _scan(self) -> np.ndarray:
        """Check and hold the data. Returns each column's mean power, `[samples, matrices, M]`."""
        shape = self.count, *self._members[0].sample_shape
        fits = 8 * np.prod(shape, dtype=float) <= HELD_BYTES
        self._held = np.empty(shape, np.complex64) if fits else None
        powers, digest, at = np.empty((*shape[:2], shape[3])), hashlib.sha256(), 0
        firsts: dict[bytes, int] = {}
        originals, correlations = [], []
        for member, start in zip(self._members, self._starts, strict=False):
            for piece in member.pieces():
                finite = np.isfinite(piece).all((1, 2, 3))
                if not finite.all():
                    raise UsageError(
                        f"{member.variable} in {member.path} contains NaN or Inf, first in "
                        f"sample {at - start + finite.argmin() + 1}"
                    )
                here = slice(at, at + len(piece))
                powers[here] = np.square(np.abs(piece), dtype=np.float64).mean(2)
                digest.update(piece.data)
                for k, sample in enumerate(piece, start=at):
                    first = firsts.setdefault(hashlib.sha256(sample.data).digest(), k)
                    originals.append(first if powers[k].any() else k)
                correlations.append(_neighbours_correlations(piece))
                if self._held is not None:
                    self._held[here] = piece
                at += len(piece)
        self.fingerprint = digest.hexdigest()[:16]
        self.originals, measured = np.array(originals), np.concatenate(correlations)
        self.likeness = float(np.median(measured)) if len(measured) else 0.0
        return powers

    def _in_words(self, users: int) -> str:
        kept = self.usable.any(1)
        counts = {
            "users": (users - len(self.columns), users),
            "users of the pool" if self.is_pool else "samples": (int((~kept).sum()), self.count),
            "matrices of the other samples": (
                int((~self.usable[kept]).sum()),
                self.usable[kept].size,
            ),
        }
        return ", ".join(
            f"{gone:,} of {total:,} {what}" for what, (gone, total) in counts.items() if gone
        )


def _neighbours_correlations(piece: np.ndarray) -> np.ndarray:
    """Of each user's channel with its own in the next sample, whatever their gains and phases."""
    h = piece[:_SAMPLES_COMPARED, 0].astype(np.complex128)
    norms = np.linalg.norm(h, axis=1)
    both, products = norms[1:] * norms[:-1], np.abs((h[1:] * h[:-1].conj()).sum(1))
    counted = (both > 0) & (h[1:] != h[:-1]).any((1, 2))[:, None] & (h.shape[1] > 1)
    return np.asarray(products[counted] / both[counted])
