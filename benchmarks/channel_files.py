"""Time and memory of reading a channel file, at a usual size and at ten times that."""

import tempfile
import time
import tracemalloc
from pathlib import Path

import h5py
import numpy as np
import scipy.io
import torch

import unfolded_bp as ubp


def as_hdf5(path: Path, h: np.ndarray) -> None:
    with h5py.File(path, "w") as file:
        file["H"] = h


def as_cell(path: Path, h: np.ndarray) -> None:
    cell = np.empty(len(h), object)
    cell[:] = list(h)
    scipy.io.savemat(path, {"H": cell})


def as_text(path: Path, h: np.ndarray) -> None:
    np.savetxt(path, h[:, :, 0], delimiter=",")


AXES = ["samples", "antennas", "users"]
WRITERS = {
    "a.npy": (np.save, AXES),
    "a.h5": (as_hdf5, AXES),
    "a.mat": (lambda path, h: scipy.io.savemat(path, {"H": h}), AXES),
    "cell.mat": (as_cell, AXES),
    "pool.npy": (lambda path, h: np.save(path, h.transpose(0, 2, 1)), ["pool", "pool", "antennas"]),
    "pool.csv": (as_text, ["pool", "antennas"]),
}


def read(path: Path, axes: list[str]) -> None:
    path.touch()  # nothing that was loaded before may serve
    ubp.ChannelFile(path, axes=axes, users=16).channels(500, torch.Generator())


def main() -> None:
    for name, (write, axes) in WRITERS.items():
        for samples in (2000, 20000):
            with tempfile.TemporaryDirectory() as folder:
                path = Path(folder, name)
                write(path, torch.randn(samples, 64, 16, dtype=torch.complex64).numpy())
                tracemalloc.start()
                read(path, axes)
                peak = tracemalloc.get_traced_memory()[1]
                tracemalloc.stop()
                start = time.perf_counter()
                read(path, axes)
                seconds, size = time.perf_counter() - start, path.stat().st_size
                print(
                    f"{name:<9} {size / 1e6:>5.0f} MB: {seconds:>5.2f} s, {peak / 1e6:>5.0f} MB",
                    flush=True,
                )


if __name__ == "__main__":
    main()
