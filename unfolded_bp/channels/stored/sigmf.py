"""A radio's raw samples, in the Signal Metadata Format."""

import math
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import torch
from jaxtyping import Complex
from torch import Tensor

from unfolded_bp.errors import UsageError, check_number

_WHOLE_PREFIXES = 128  # 5G's prefixes are whole samples if a symbol has a multiple of this many
_CLOCK_ERROR = 1e-4  # a rate that is this close to such a one is taken for it
_FILTER_REACH = 11  # samples on each side, of SciPy's resampler


def is_sigmf(path: Path) -> bool:
    return any(each.lower().startswith(".sigmf") for each in path.suffixes)


class RawSamples:
    """A recording with a channel for each antenna, or a collection of recordings of one time.

    Attributes:
        rate_hz, frequency_hz: the file's own. The second is None if the file does not say.
        size: the samples in a symbol without its prefix, as `read` gives them.
        length: the number of those samples.
    """

    def __init__(self, path: Path, spacing_hz: float) -> None:
        self.path, self._files = path, _opened(path)
        if len(kinds := {_kind(path, each) for each in self._files}) > 1:
            raise UsageError(f"the recordings of {path} differ in their rate or their frequency")
        ((self.rate_hz, self.frequency_hz),) = kinds
        self.antennas = sum(each.num_channels for each in self._files)
        in_a_symbol = self.rate_hz / spacing_hz
        self.size = _WHOLE_PREFIXES * math.ceil(in_a_symbol * (1 - _CLOCK_ERROR) / _WHOLE_PREFIXES)
        self.ratio = Fraction(self.size / in_a_symbol).limit_denominator(round(0.5 / _CLOCK_ERROR))
        self._count = min(each.sample_count for each in self._files)
        self.length = int(self._count * self.ratio)

    @property
    def paths(self) -> list[Path]:
        return [self.path, *(each.data_file for each in self._files if each.data_file)]

    def read(self, first: int, count: int) -> Complex[Tensor, "count N"]:
        """At the rate of `size`, with zeros beyond the file's ends."""
        if self.ratio == 1:
            return torch.from_numpy(self._stored(first, count))
        from scipy.signal import resample_poly  # its import takes half a second

        up, down = self.ratio.as_integer_ratio()
        start = math.floor((first / self.ratio - _FILTER_REACH) / down)  # where the two rates meet
        stop = math.ceil((first + count) / self.ratio) + _FILTER_REACH
        samples = resample_poly(self._stored(down * start, stop - down * start), up, down)
        return torch.from_numpy(samples[first - up * start :][:count].astype(np.complex64))

    def _stored(self, first: int, count: int) -> np.ndarray:
        samples = np.zeros((count, self.antennas), np.complex64)
        if (start := max(first, 0)) < (stop := min(first + count, self._count)):
            parts = [each.read_samples(start, stop - start) for each in self._files]
            samples[start - first : stop - first] = np.column_stack(parts)
        return samples


def _opened(path: Path) -> list[Any]:
    import sigmf  # it brings a validator of JSON, which no other command needs

    try:
        opened = sigmf.fromfile(str(path), skip_checksum=True)
        if not isinstance(opened, sigmf.SigMFCollection):
            return [opened]
        return [opened.get_SigMFFile(name) for name in opened.get_stream_names()]
    except TypeError as error:
        raise UsageError(
            f"{path} has a value of the wrong type, such as a core:num_channels that is not "
            f"written as a whole number: {error}"
        ) from None
    except (sigmf.error.SigMFError, ValueError, KeyError) as error:
        raise UsageError(f"{path} cannot be read as SigMF: {error}") from None


def _kind(path: Path, file: Any) -> tuple[float, float | None]:
    """Its rate and its centre frequency, if it is one unbroken run of complex samples."""
    if file.data_file is None and file.data_buffer is None:
        raise UsageError(f"{path} has no samples: its .sigmf-data file must lie beside it")
    if not file.is_complex_data:
        raise UsageError(f"{path} holds real samples, and a receiver needs I and Q")
    captures = file.get_captures() or [{}]
    frequencies = {each["core:frequency"] for each in captures if "core:frequency" in each}
    dropped = {
        each["core:global_index"] - each.get("core:sample_start", 0)
        for each in captures
        if "core:global_index" in each
    }
    has_headers = any(each.get("core:header_bytes") for each in captures[1:])
    if len(frequencies) > 1 or len(dropped) > 1 or has_headers:
        raise UsageError(
            f"the captures of {path} have gaps between them, or different frequencies: save each "
            "as a recording of its own"
        )
    rate = check_number(
        f"core:sample_rate in {path}", file.get_global_field("core:sample_rate"), 1e5, 1e10
    )
    known = [check_number(f"core:frequency in {path}", each, 0, 1e12) for each in frequencies]
    return rate, known[0] if known else None
