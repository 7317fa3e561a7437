"""The switches of TF32."""

import pytest
import torch

from unfolded_bp.tools.tensors import full_precision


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
