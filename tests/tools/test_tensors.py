"""The switches of TF32, and large batches of decompositions."""

import pytest
import torch

from unfolded_bp.tools.tensors import eigh_in_parts, full_precision


def test_tf32_is_off_inside_and_as_it_was_afterwards():
    try:
        torch.set_float32_matmul_precision("high")
        with full_precision("cpu"):
            with full_precision("cpu"):
                pass
            assert not torch.backends.cuda.matmul.allow_tf32
        assert torch.backends.cuda.matmul.allow_tf32
        assert torch.get_float32_matmul_precision() == "high"
    finally:
        torch.set_float32_matmul_precision("highest")


@pytest.mark.skipif(torch.__version__ < "2.9", reason="this PyTorch has no such switch")
def test_tf32_by_the_switch_of_one_backend_is_off_inside_too():
    products = torch.backends.cuda.matmul
    try:
        products.fp32_precision = "tf32"
        with full_precision("cpu"):
            assert products.fp32_precision == "ieee" and not products.allow_tf32
        assert products.fp32_precision == "tf32"
    finally:
        torch.set_float32_matmul_precision("highest")


def test_a_large_batch_is_decomposed_in_parts(monkeypatch):
    roots = torch.randn(3, 3000, 2, 2, dtype=torch.cfloat, generator=torch.Generator())
    matrices, eigh, sizes = roots @ roots.mH, torch.linalg.eigh, []
    monkeypatch.setattr(torch.linalg, "eigh", lambda part: sizes.append(len(part)) or eigh(part))
    assert all(map(torch.equal, eigh_in_parts(matrices), eigh(matrices)))
    assert sizes == [4096, 4096, 808]
