"""Beam plans against the paper's equations."""

import numpy as np
import pytest
import torch

import unfolded_bp as ubp
from unfolded_bp.beams import BeamRule


@pytest.mark.parametrize("shared", [True, False])
@pytest.mark.parametrize("users", [24, 22])
def test_plans_follow_equations_6_and_8_with_users_in_any_order(users, shared):
    drops = ubp.OneRing(32, users, segments=4).draw(range(1), torch.Generator())
    theta = drops.covariance()[0]
    d = np.exp(2j * np.pi * np.outer(range(32), range(32)) / 32) / np.sqrt(32)
    power = np.einsum("in,mij,jn->mn", d.conj(), theta.numpy(), d).real
    np.testing.assert_allclose(drops.beam_powers[0].T, power, atol=1e-4)
    order = torch.randperm(users, generator=torch.Generator())
    plan = ubp.select_beams(theta[order], 4, 6, 9, shared=shared)
    free = set(range(32))
    for g in range(4):
        members = [m for m in range(users) if m * 4 // users == g]
        beams = sorted(free, key=lambda n: -power[members, n].sum())[:6]
        heard = np.argsort(-power[:, beams].sum(1))[:9]
        assert set(plan.beams[g].tolist()) == set(beams)
        assert set(order[plan.users[g]].tolist()) == set(heard)
        free -= set() if shared else set(beams)


def test_eigen_beams_catch_the_largest_eigenvalues():
    batch = ubp.Link(ubp.OneRing(32, 8, segments=2)).draw(1, 20.0)
    theta = batch.drops.covariance()[0]
    plan = ubp.select_beams(theta, 2, 16, 8, kind="eigen")
    for g, members in enumerate(theta.chunk(2)):
        rows, summed = plan.basis[plan.beams[g]], members.sum(0)
        largest = torch.linalg.eigvalsh(summed).flip(0)[:16]
        torch.testing.assert_close(
            (rows @ summed @ rows.mH).diag().real, largest, atol=1e-3, rtol=0
        )
    llr = ubp.load_detector("layered")(batch.y, batch.h, batch.n0, plan)
    assert torch.equal(llr > 0, batch.bits)


def test_default_sizes_are_the_papers():
    assert BeamRule().sizes(64, 48) == BeamRule().sizes(64, 40) == (8, 8, 16)
    assert BeamRule().sizes(640, 480) == (80, 8, 16)
