"""The two families of searches, whose one layer is in `search_layer.py`."""

import math
from collections.abc import Mapping
from typing import Any

from unfolded_bp.errors import UsageError, check_choice, check_integer, check_number
from unfolded_bp.layers import search_layer
from unfolded_bp.layers.scalar import value_or
from unfolded_bp.layers.search_layer import SearchLayer
from unfolded_bp.layers.search_model import BARRED, PRIOR_FLOOR, WEAK_SHARE, Settings
from unfolded_bp.layers.search_tree import WIDE_MARGIN
from unfolded_bp.layers.stage import Kernel, SearchStage, Sizes
from unfolded_bp.modulation import Constellation

MOST_PATHS, MOST_NODES = 2**16, 2**24
_PROVABLY_IDLE = 1e-8  # a user that is left out of a proof changes no cost beyond rounding
_OWN = {"dropped_weight": 1.0, "dropped_slope": 1.0, "gain": 1.0, "knee": 1e3}
_LATER = {"memory": 0.3}
# A sphere drops paths that are close to the best of their depth, and says nothing of their weight.
_AFTER_A_LIST = {"dropped_weight": 1e-20, "memory": 1.0}
_GUIDED = {
    "guide_gain": 1.0,
    "guide_knee": 5.0,
    "guide_share": 0.05,
    "guide_odds": 0.1,
    "odds_by_lost": 0.5,
    "odds_by_misfit": 0.3,
    "odds_by_evidence": 0.3,
}


class ListSearch(SearchStage):
    """One K-best search. `docs/algorithms.md` gives the soft output and the doubt as formulas.

    Args:
        layers: 1. For a further search, add a stage.
        paths: K, the most paths that are kept at each depth.
        margin: how far, in nats, a path may lie above the best of its depth. None for no limit.
        order: `unknowns` sorts all real unknowns. `users` keeps each user's two together, which
            halves the cost of factorising and makes more errors on correlated channels.
        guide: how strongly the belief of the stage before draws the search towards its means.
            Above 0, each vector needs a factorisation of its own.
        guide_floor: added to that belief's variances, in units of w^2.
        decision: `soft` decides each bit by its weight; `best_path` by the likeliest candidate.
        settle_below: a vector whose doubt is below this skips all later stages. None for never.
        misfit_weight, evidence_weight: their shares in the doubt.
        most_misfit: above this misfit, N0 is taken to be understated. The LLRs then shrink, and
            well above it the next list has no margin. None for never.
        scalars: starting values of the soft output's scalars, by name.
        noise_weight: the noise's share in the doubt, for up to 16 users. Where they would err even
            without interference, many candidates are plausible, and a longer list adds nothing.
        small: other values of `paths` and `settle_below` for a small system: one of up to 8 users,
            or of up to 12 on at least twice as many antennas.
        skip_above: with up to 8 users, a vector that is noisier than this goes on to the later
            stages as if this first search had found nothing. None for never.
        whole_up_to: a tree of at most this many candidates is searched whole, which is exact.
    """

    takes_prior = True

    def __init__(
        self,
        constellation: Constellation,
        first: bool,
        layers: int,
        paths: float = 16,
        margin: float | None = 12.0,
        order: str = "unknowns",
        guide: float = 0.0,
        guide_floor: float = 0.4,
        decision: str = "soft",
        settle_below: float | None = None,
        misfit_weight: float = 0.0,
        evidence_weight: float = 0.0,
        scalars: dict[str, float] | None = None,
        most_misfit: float | None = None,
        noise_weight: float = 0.0,
        small: dict[str, float] | None = None,
        whole_up_to: int | None = None,
        skip_above: float | None = None,
    ) -> None:
        if skip_above is not None and not first:
            raise UsageError("only a detector's first stage takes skip_above")
        in_pairs = check_choice("order", order, ("unknowns", "users")) == "users"
        if check_number("guide", guide, 0) and (first or in_pairs):
            raise UsageError("a guided search needs a stage before it, and order: unknowns")
        settings = Settings(
            paths=_checked_paths("paths", paths),
            whole_up_to=0 if whole_up_to is None else _checked_paths("whole_up_to", whole_up_to),
            skip_above=math.inf
            if skip_above is None
            else check_number("skip_above", skip_above, 0, 1),
            noise_weight=check_number("noise_weight", noise_weight, 0),
            margin=WIDE_MARGIN
            if margin is None
            else check_number("margin", margin, 0, WIDE_MARGIN),
            in_pairs=in_pairs,
            guide=float(guide),
            guide_floor=check_number("guide_floor", guide_floor, 1e-3),
            best_path_decides=check_choice("decision", decision, ("soft", "best_path")) != "soft",
            settle_below=-math.inf
            if settle_below is None
            else check_number("settle_below", settle_below),
            misfit_weight=check_number("misfit_weight", misfit_weight, 0),
            evidence_weight=check_number("evidence_weight", evidence_weight, 0),
            most_misfit=math.inf
            if most_misfit is None
            else check_number("most_misfit", most_misfit, 0),
        )
        settings = settings if small is None else _with_small(settings, small)
        super().__init__([_layer(constellation, first, layers, settings, scalars)])

    def kernel(self, sizes: Sizes) -> Kernel:
        return _kernel(self.layers[0], sizes)


class SphereSearch(SearchStage):
    """A breadth-first sphere decoder (Fincke, Pohst), whose radius is the best candidate so far.

    It visits every path that could still beat that candidate. If they all fit into its budget, the
    vector is settled, and its decision is the maximum-likelihood one. If not, it keeps the cheapest
    paths as K-best does, and the vector stays unproved.

    Args:
        layers: 1.
        nodes: the most nodes for one vector, shared evenly among the depths.
        margin: added to the radius, in nats. LLRs below it are exact, and the others are those
            of the search before.
        scalars: starting values of the soft output's scalars, by name.
    """

    takes_prior = proves = True

    def __init__(
        self,
        constellation: Constellation,
        first: bool,
        layers: int,
        nodes: float = 2**18,
        margin: float = 0.1,
        scalars: dict[str, float] | None = None,
    ) -> None:
        if check_integer("nodes", nodes) > MOST_NODES:
            raise UsageError(f"nodes={nodes} is past the limit of {MOST_NODES}")
        # The bound on a path's remaining cost loosens by l (peak^2 - a^2) / 2 for each unknown.
        ridge = 2.0 if constellation.bits_per_symbol == 2 else 0.5
        margin = check_number("margin", margin, 0.01, WIDE_MARGIN)
        settings = Settings(
            nodes=int(nodes),
            margin=margin,
            ridge=ridge,
            best_path_decides=True,
            idle_share=_PROVABLY_IDLE,
        )
        super().__init__([_layer(constellation, first, layers, settings, scalars)])

    def kernel(self, sizes: Sizes) -> Kernel:
        return _kernel(self.layers[0], sizes)


def _checked_paths(name: str, paths: float) -> int:
    if check_integer(name, paths) > MOST_PATHS:
        raise UsageError(f"{name}={paths} is past the limit of {MOST_PATHS}")
    return int(paths)


def _with_small(settings: Settings, small: Any) -> Settings:
    if not isinstance(small, Mapping):
        raise UsageError(f"small is a mapping, such as {{paths: 16}}, not {small!r}")
    for key in small:
        check_choice("key of small", key, ("paths", "settle_below"))
    paths, limit = small.get("paths", settings.paths), small.get("settle_below")
    limit = settings.settle_below if limit is None else check_number("settle_below", limit)
    return settings._replace(small=(_checked_paths("paths", paths), limit))


def _layer(
    constellation: Constellation, first: bool, layers: int, settings: Settings, scalars: Any
) -> SearchLayer:
    if layers != 1:
        raise UsageError("a search has one layer: for a further search, add a stage")
    starts = _OWN | ({} if first else _LATER) | (_GUIDED if settings.guide else {})
    if settings.nodes and not first:
        starts |= _AFTER_A_LIST
    for name in scalars or {}:
        check_choice("scalar of this search", name, starts)
    return SearchLayer(constellation, settings, starts | (scalars or {}))


def _kernel(layer: Any, sizes: Sizes) -> Kernel:
    row = {name: value_or(getattr(layer, name, None), 1.0) for name in _OWN | _LATER | _GUIDED}
    limits = {"prior_floor": PRIOR_FLOOR, "feature_limit": search_layer.FEATURE_LIMIT}
    limits |= {"most_evidence": search_layer.MOST_EVIDENCE, "barred": BARRED}
    limits |= {"weak_share": WEAK_SHARE, "wide_margin": WIDE_MARGIN}
    limits |= {"chance_excess": search_layer.CHANCE_EXCESS, "no_cost": search_layer.NO_COST}
    settings = layer.settings.for_size(sizes.antennas, sizes.users, layer.constellation)
    return Kernel("list_search", [{**settings._asdict(), **row, **limits}])
