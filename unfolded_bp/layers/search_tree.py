"""The tree of a list search: ordering, the K-best descent, and each level's weight.

The real-valued model has K = 2 M unknowns and log p(y | x) = z'x - x'Gx / 2. Unknown i gets a
Gaussian stand-in exp(g_i x - l_i x^2 / 2) for its prior, and G + diag(l) = L L'. With
t = L^-1 (z + g), a path decides the unknowns from the last pivot to the first. Giving level a to
unknown k costs (t_k - L_kk a)^2 / 2 plus that level's `own` cost, which trades the stand-in for
the true prior. A whole path's cost is then exactly its negative log-posterior, plus a constant.
"""

from typing import NamedTuple

import torch
from jaxtyping import Bool, Float, Int
from torch import Tensor

from unfolded_bp.errors import search_overflow

TIE_BREAK = 1e-3  # pivots that are equal but for rounding go by their index
WIDE_MARGIN = 1e9  # no path is dropped while the list has room
LEAST_LOG_WEIGHT = -69.0  # 2^-100 in the kernel


class Tree(NamedTuple):
    """V vectors' trees, with the unknowns in the pivots' order."""

    factor: Float[Tensor, "C K K"]  # L
    which: Int[Tensor, " V"]  # each vector's factor
    t: Float[Tensor, "V K"]
    own: Float[Tensor, "V K levels"]
    counted: Bool[Tensor, "V K"]  # false at the depths of weak users
    levels: Float[Tensor, " levels"]

    def only(self, some: slice) -> "Tree":
        which, t, own, counted = (each[some] for each in self[1:5])
        return Tree(self.factor, which, t, own, counted, self.levels)

    def cost_of(self, choice: Int[Tensor, "V K"]) -> Float[Tensor, " V"]:
        """The cost of one whole path for each vector."""
        miss = self.t - (self.levels[choice].unsqueeze(1) @ self.factor[self.which]).squeeze(1)
        return (miss.square() / 2 + self.own.gather(2, choice.unsqueeze(2)).squeeze(2)).sum(1)


class Descent(NamedTuple):
    """What a search found."""

    choice: Int[Tensor, "V K"]  # the cheapest path's levels
    cost: Float[Tensor, " V"]
    mass: Float[Tensor, "V K levels"]  # each level's weight, where the cheapest path's is 1
    lost: Float[Tensor, " V"]  # the dropped paths' weight, each against the best of its depth
    overflowed: Bool[Tensor, " V"]  # a path was dropped for lack of room


@torch.no_grad()
def smallest_pivots_first(matrix: Float[Tensor, "C K K"], in_pairs: bool) -> Int[Tensor, "C K"]:
    """Cholesky's order. `in_pairs` takes each user's imaginary part right after its real part."""
    count, size, _ = matrix.shape
    every = torch.arange(count, device=matrix.device)
    bias = 1 + TIE_BREAK / size * torch.arange(size, device=matrix.device, dtype=matrix.dtype)
    left, rows = matrix.diagonal(dim1=1, dim2=2).clone(), torch.zeros_like(matrix)
    order: list[Tensor] = []
    for k in range(size):
        if in_pairs:
            i = order[-1] + size // 2 if k % 2 else (left * bias)[:, : size // 2].argmin(1)
        else:
            i = (left * bias).argmin(1)
        known = (rows[every, :k, i].unsqueeze(1) @ rows[:, :k]).squeeze(1)
        rows[:, k] = (matrix[every, i] - known) * left[every, i, None].rsqrt()
        left = (left - rows[:, k].square()).scatter(1, i[:, None], torch.inf)
        order.append(i)
    return torch.stack(order, 1)


def descend(
    tree: Tree,
    paths: int,
    margin: Float[Tensor, " V"],
    radius: Float[Tensor, " V"] | None,
    dropped: tuple[Tensor, Tensor],
) -> Descent:
    """Keep at each depth the `paths` cheapest paths that are close enough to matter.

    Args:
        margin: without `radius`, how far a path may lie above the best of its depth.
        radius: with it, a path is dropped only if it cannot end within `margin` of this cost.
        dropped: (weight, slope). A path dropped at e above the best counts weight exp(-slope e).
    """
    count, size, width = tree.own.shape
    t, cost, best = tree.t.unsqueeze(1), tree.t.new_zeros(count, 1), tree.t.new_zeros(count)
    least_ahead = torch.nn.functional.pad(tree.own.detach().amin(2).cumsum(1), (1, 0))
    overflowed, steps = torch.zeros_like(best, dtype=torch.bool), []
    for k in reversed(range(size)):
        row = tree.factor[:, k][tree.which]
        miss = t[..., k, None] - row[:, k, None, None] * tree.levels
        excess = (cost.unsqueeze(2) + miss.square() / 2 + tree.own[:, None, k]).flatten(1)
        least = excess.amin(1)
        excess, best = excess - least.unsqueeze(1), best + least
        limit = margin if radius is None else radius + margin - best - least_ahead[:, k]
        inside = (excess <= limit[:, None]).logical_or(excess == 0).logical_and(excess.isfinite())
        wanted = inside.sum(1)
        overflowed = overflowed | (wanted > paths)
        fewest, most = torch.stack(wanted.aminmax()).tolist()
        if not fewest:
            raise search_overflow()
        cost, links = excess.topk(min(paths, most), largest=False)
        alive = inside.gather(1, links)
        cost, level = cost.where(alive, torch.inf), tree.levels[links % width]
        t = t[..., :k].gather(1, (links // width).unsqueeze(2).expand(-1, -1, k))
        t = t - level.unsqueeze(2) * row[:, None, :k]
        steps.append((excess, links, alive, tree.counted[:, k]))
    is_whole = ((margin >= WIDE_MARGIN) & ~overflowed) | (radius is not None)
    return _ascend(steps[::-1], cost, width, dropped, is_whole)._replace(
        cost=best, overflowed=overflowed
    )


def _ascend(
    steps: list[tuple[Tensor, Tensor, Tensor, Tensor]],
    cost: Tensor,
    width: int,
    dropped: tuple[Tensor, Tensor],
    is_whole: Bool[Tensor, " V"],
) -> Descent:
    """From the leaves to the root, hand each path's weight to its parent.

    A weak user's levels would multiply the weight of the kept paths, and not that of the dropped
    ones. So unless the list `is_whole`, only its likeliest level counts.
    """
    carried, path = _weight(cost, 1.0), torch.zeros_like(steps[0][1][:, :1])
    lost, choice, mass = torch.zeros_like(cost[:, 0]), [], []
    for excess, links, alive, counted in steps:
        unkept = excess.scatter(1, links, excess.gather(1, links).where(~alive, torch.inf))
        lost = lost + _weight(unkept.detach(), 1.0).sum(1) * counted
        weights = (dropped[0] * _weight(unkept, dropped[1])).scatter_add(1, links, carried)
        weights = weights.unflatten(1, (-1, width))
        link = links.gather(1, path)
        carried = weights.sum(2).where((counted | is_whole)[:, None], weights.amax(2))
        path = link // width
        choice.append(link % width)
        mass.append(weights.sum(1))
    return Descent(torch.cat(choice, 1), lost, torch.stack(mass, 1), lost, lost < 0)


def _weight(excess: Tensor, slope: Tensor | float) -> Tensor:
    """exp(-slope excess), and 0 for a place that holds no path."""
    real = excess.isfinite()
    return (-slope * excess.where(real, 0.0)).clamp_min(LEAST_LOG_WEIGHT).exp() * real
