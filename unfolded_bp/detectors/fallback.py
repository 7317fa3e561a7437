"""A guard for detectors that can settle on a wrong answer: keep MMSE's where it fits y better."""

from unfolded_bp.errors import UsageError
from unfolded_bp.layers.mmse_bp import MmseBp
from unfolded_bp.layers.observation import Observation
from unfolded_bp.layers.stage import Belief, Stage
from unfolded_bp.modulation import Constellation
from unfolded_bp.planes import power

LINEAR_MMSE = MmseBp(Constellation(2), True, 1, scope="array")  # one layer is blind to the levels


def is_linear_mmse(stage: Stage) -> bool:
    return type(stage) is MmseBp and stage.is_linear_mmse


def linear_mmse(observation: Observation) -> Belief:
    filtered = LINEAR_MMSE.prepare(observation)
    return Belief(filtered.output, filtered.precision)


def better_fit(own: Belief, linear: Belief, seen: Observation, qam: Constellation) -> Belief:
    """For each vector, the belief whose decisions leave the smaller residual."""
    if own.llr is not None:
        raise UsageError("fallback needs a last stage whose output is evidence (q, p), not LLRs")
    ours, theirs = (
        power(seen.residual(qam.nearest(each.q, each.p))).sum(-1) for each in (own, linear)
    )
    replaced = (theirs < ours)[..., None, None]
    return Belief(linear.q.where(replaced, own.q), linear.p.where(replaced, own.p))
