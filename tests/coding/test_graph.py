"""The lifted base graphs and their encoder, against Sionna's."""

import pytest
import torch

from unfolded_bp.coding.graph import LdpcCode

ldpc = pytest.importorskip("sionna.phy.fec.ldpc")
# A lifting size of each of the eight sets, and each number of columns that a short message gets.
LIFTINGS = (16, 24, 20, 28, 18, 22, 26, 30)
CODES = [(graph, columns * z) for graph, columns in ((1, 22), (2, 6)) for z in LIFTINGS]
CODES += [(2, 12), (2, 193), (2, 560), (2, 561), (2, 641), (2, 2080), (1, 4500)]


@pytest.mark.parametrize(("graph", "bits"), CODES)
def test_checks_and_codewords_are_sionnas(graph, bits):
    length = {1: 3, 2: 5}[graph] * bits
    theirs, ours = ldpc.LDPC5GEncoder(bits, length, bg=f"bg{graph}"), LdpcCode.of(graph, bits)
    assert (ours.checks(theirs.n_ldpc // theirs.z) != theirs.pcm).nnz == 0
    message = torch.rand(3, bits, generator=torch.Generator().manual_seed(0)) < 0.5
    for count in (length, bits + 3):
        assert torch.equal(ours.encode(message, count), theirs(message.float())[:, :count] > 0)
