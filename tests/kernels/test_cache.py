"""The cache of the kernels' machine code."""

import errno
import os

import numpy as np
import torch
from conftest import finish

from unfolded_bp.kernels.vector import processor, runtime


def test_each_processor_has_its_own_cache(monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path))
    here = runtime.cache_folder.__wrapped__()
    monkeypatch.setattr(processor, "FEATURES", "+sse2")
    assert runtime.cache_folder.__wrapped__() != here


def test_a_cache_that_is_full_or_damaged_costs_only_a_compilation(monkeypatch, tmp_path):
    def add_one(x):
        return x[1] + 1

    def full(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(runtime, "cache_folder", lambda: tmp_path)
    with monkeypatch.context() as patch:
        patch.setattr(os, "replace", full)
        assert runtime.kernel(add_one)(np.arange(3)) == 2
    assert not list(tmp_path.rglob("*.nbi"))
    runtime.kernel(add_one)(np.arange(3))
    (index,) = tmp_path.rglob("*.nbi")
    index.write_bytes(index.read_bytes()[:40])
    assert runtime.kernel(add_one)(np.arange(3)) == 2


@torch.no_grad()
def test_a_process_that_loads_the_cache_gets_the_bits_of_the_one_that_compiled(spawn, tmp_path):
    """On a new machine, as in CI, this process has compiled and the other one loads."""
    script = """
import torch, unfolded_bp as ubp
batch = ubp.Link(ubp.OneRing(16, 10)).draw(50, 2.0)
detectors = [ubp.load_detector(name) for name in ("layered", "layered_plus", "ep")]
with torch.no_grad():
    llrs = torch.stack([each(*batch.arguments(each)) for each in detectors])
"""
    here = {}
    exec(script, here)
    finish(spawn("-c", f"{script}torch.save(llrs, 'llrs.pt')"))
    assert torch.equal(torch.load(tmp_path / "llrs.pt"), here["llrs"])


def test_kernels_run_where_no_cache_can_be_written(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "file" / "cache"))
    monkeypatch.setattr(runtime, "cache_folder", runtime.cache_folder.__wrapped__)
    assert runtime.cache_folder() is None
    assert runtime.kernel(lambda x: x[1] + 1)(np.arange(3)) == 2
