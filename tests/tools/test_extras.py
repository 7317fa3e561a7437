"""Importing Sionna."""

from conftest import finish


def test_the_first_import_of_sionna_leaves_pytorchs_seed_alone(spawn):
    script = """
import torch, unfolded_bp as ubp
before = torch.manual_seed(0).get_state()
ubp.Link(ubp.UMi(4, 2)).draw(1, 0)
print(torch.equal(torch.get_rng_state(), before))
"""
    assert finish(spawn("-c", script)).split()[-1] == "True"
