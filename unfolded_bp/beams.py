"""The work done once for a drop of users: grouping, beam selection (6), user selection (8)."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from jaxtyping import Complex, Float, Int
from torch import Tensor

from unfolded_bp.errors import UsageError, check_choice, check_integer
from unfolded_bp.tools.backend import kernels_accept, try_kernels
from unfolded_bp.tools.tensors import as_tensor


@dataclass(frozen=True)
class BeamPlan:
    """Which beams each group listens on, and which users its filter accounts for.

    Attributes:
        beams: `[..., G, B]` the sets B_g, as indices of DFT beams or of rows of `basis`.
        users: `[..., G, S]` the sets S_g, as indices of columns of `h`.
        basis: `[..., G B, N]` the conjugated eigen beams, or None for DFT beams.

    >>> plan = ubp.Link(ubp.OneRing(64, 48)).draw(5, snr_db=0).plan
    >>> plan.beams.shape, plan[0, 0].users.shape
    (torch.Size([5, 1, 8, 8]), torch.Size([8, 16]))
    """

    beams: Int[Tensor, "*batch G B"]
    users: Int[Tensor, "*batch G S"]
    basis: Complex[Tensor, "*batch R N"] | None = None

    def to(self, device: torch.device | str) -> "BeamPlan":
        """The same plan on another device."""
        basis = None if self.basis is None else self.basis.to(device)
        return BeamPlan(self.beams.to(device), self.users.to(device), basis)

    def __getitem__(self, index: Any) -> "BeamPlan":
        """Index the leading dimensions: `plan[:, None]` goes with `h[:, None]`."""
        basis = None if self.basis is None else self.basis[index]
        return BeamPlan(self.beams[index], self.users[index], basis)


@dataclass(frozen=True)
class BeamRule:
    """How plans are chosen. Sizes left out follow N and M, and are the paper's at its sizes."""

    groups: int | None = None
    beams_per_group: int | None = None
    users_per_group: int | None = None
    kind: str = "dft"
    shared: bool = True

    def __post_init__(self) -> None:
        check_choice("kind of beams", self.kind, ("dft", "eigen"))
        check_choice("value of beams.shared", self.shared, (True, False))
        if self.kind == "eigen" and not self.shared:
            raise UsageError("shared=false applies to DFT beams only, not to eigen beams")

    def sizes(self, antennas: int, users: int) -> tuple[int, int, int]:
        """(G, B_g, S_g) for a system of this size."""

        def given(name: str, default: int) -> int:
            value = getattr(self, name)
            return default if value is None else check_integer(name, value)

        groups = given("groups", min(max(1, antennas // 8), users))
        beams = given("beams_per_group", max(1, antennas // groups))
        selected = given("users_per_group", max(16, 2 * math.ceil(users / groups)))
        if groups * beams > antennas:
            raise UsageError(
                f"more beams than antennas: {groups} groups of {beams} beams need "
                f"{groups * beams} antennas, and there are {antennas}"
            )
        if groups > users:
            raise UsageError(f"more groups ({groups}) than users ({users})")
        return groups, beams, min(selected, users)

    def from_covariance(self, covariance: Complex[Tensor, "*batch M N N"]) -> BeamPlan:
        """Choose a plan from each user's spatial covariance."""
        # d^H Theta d for every DFT beam d is the diagonal of F Theta F^H.
        in_beams = dft(dft(covariance, -2).conj(), -1)
        powers = in_beams.diagonal(dim1=-2, dim2=-1).real.mT
        if self.kind == "dft":
            return self.from_powers(powers)
        groups, beams, selected = self.sizes(*powers.shape[-2:])
        members = _group_members(powers, groups).to(covariance.dtype)
        summed = torch.einsum("...mg,...mij->...gij", members, covariance)  # (5)
        vectors = torch.linalg.eigh(summed).eigenvectors[..., -beams:].flip(-1)
        captured = torch.einsum("...gij,...mji->...gm", vectors @ vectors.mH, covariance).real
        rows = torch.arange(groups * beams, device=covariance.device).view(groups, beams)
        return BeamPlan(
            rows.expand(*captured.shape[:-1], beams),
            _strongest(captured, selected),
            vectors.mH.flatten(-3, -2),
        )

    def from_powers(self, powers: Float[Tensor, "*batch N M"], fused: bool = True) -> BeamPlan:
        """Choose DFT beams from each user's mean power in each beam."""
        groups, beams, selected = self.sizes(*powers.shape[-2:])
        powers = powers.detach()

        def by_kernel() -> BeamPlan:
            from unfolded_bp.kernels.selection import select_plans

            return BeamPlan(*select_plans(powers, groups, beams, selected, self.shared))

        if fused and kernels_accept(powers) and (plan := try_kernels(by_kernel)):
            return plan
        group_powers = (powers @ _group_members(powers, groups)).mT
        chosen = _strongest(group_powers, beams) if self.shared else _in_turn(group_powers, beams)
        listens = torch.zeros_like(group_powers).scatter(-1, chosen, 1.0)
        return BeamPlan(chosen, _strongest(listens @ powers, selected))


def select_beams(
    covariance: Any,
    groups: int | None = None,
    beams_per_group: int | None = None,
    users_per_group: int | None = None,
    *,
    kind: str = "dft",
    shared: bool = True,
) -> BeamPlan:
    """Group users by angle, then choose each group's beams (6) and users (8).

    Args:
        covariance: `[..., M, N, N]` each user's spatial covariance, users in any order.
        groups: G. Default: one for every 8 antennas.
        beams_per_group: B_g. Default: N // G.
        users_per_group: S_g, cut to M. Default: 16, or twice a group's size if that is more.
        kind: `dft` or `eigen`.
        shared: whether two groups may pick the same DFT beam.

    >>> covariance = ubp.Link(ubp.OneRing(32, 12)).draw(3, snr_db=0).drops.covariance()
    >>> ubp.select_beams(covariance, groups=4).beams.shape
    torch.Size([3, 4, 8])
    """
    covariance = as_tensor(covariance)
    if not isinstance(covariance, Tensor) or not covariance.is_complex():
        raise UsageError("covariance must be a complex torch tensor")
    if covariance.ndim < 3 or covariance.shape[-1] != covariance.shape[-2]:
        raise UsageError(f"covariance must be [..., M, N, N], not {list(covariance.shape)}")
    if not covariance.isfinite().all():
        raise UsageError("covariance contains NaN or Inf")
    rule = BeamRule(groups, beams_per_group, users_per_group, kind, shared)
    return rule.from_covariance(covariance.detach())


def dft(signal: Complex[Tensor, "*shape"], dim: int) -> Complex[Tensor, "*shape"]:
    """Take the antenna axis `dim` to the N orthonormal DFT beams."""
    # MKL refuses an empty batch.
    return torch.fft.fft(signal, dim=dim, norm="ortho") if signal.numel() else signal


def group_of_rank(users: int, groups: int, device: torch.device) -> Int[Tensor, " M"]:
    """The group of each user in a row sorted by angle. Group sizes differ by at most one."""
    return torch.arange(users, device=device) * groups // users


def _group_members(powers: Float[Tensor, "*batch N M"], groups: int) -> Float[Tensor, "*batch M G"]:
    """One-hot groups, by the circular mean of each user's spatial frequency. None if idle."""
    antennas, heard = powers.shape[-2], powers.sum(-2) > 0
    phase = torch.arange(antennas, device=powers.device).to(powers) * (2 * math.pi / antennas)
    direction = torch.atan2(phase.sin() @ powers, phase.cos() @ powers).where(heard, -math.inf)
    rank = direction.argsort(dim=-1, descending=True, stable=True).argsort(dim=-1)
    group = rank * groups // heard.sum(-1, keepdim=True).clamp_min(1)
    return (group.unsqueeze(-1) == torch.arange(groups, device=powers.device)).to(powers)


def _strongest(values: Float[Tensor, "*batch K"], count: int) -> Int[Tensor, "*batch count"]:
    return values.argsort(dim=-1, descending=True, stable=True)[..., :count]


def _in_turn(group_powers: Float[Tensor, "*batch G N"], count: int) -> Int[Tensor, "*batch G B"]:
    """Each group in turn takes its strongest beams among those that are left."""
    taken = torch.zeros_like(group_powers[..., 0, :])
    chosen = []
    for powers in group_powers.unbind(-2):
        chosen.append(_strongest(powers + taken, count))
        taken = taken.scatter(-1, chosen[-1], -math.inf)
    return torch.stack(chosen, -2)
