"""The interface of a layer family: beliefs, and stages of layers that share one `prepare`."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from jaxtyping import Float
from torch import Tensor, nn

from unfolded_bp.errors import UsageError
from unfolded_bp.layers.observation import Found, Observation
from unfolded_bp.modulation import Constellation
from unfolded_bp.tools.files import import_siblings
from unfolded_bp.tools.formats import RESERVED_FAMILIES

BUILT_IN = "ubp."  # before a family's name: this package's, even if a user's has the same name


@dataclass(frozen=True)
class Belief:
    """Evidence on each real dimension of each user: level a has the logit 2 a q - a^2 p.

    Attributes:
        q: `[D, T, 2, M]` the estimate times its precision, real plane then imaginary plane.
        p: the precision, one over the complex error variance; broadcasts against `q`.
        memory: what a layer leaves for the next one of its stage. A stage starts with None.
        llr: `[D, T, M, bits]` the layer's output, where (q, p) cannot express it.

    >>> estimate, variance = torch.zeros(5, 1, 2, 4), torch.full((5, 1, 1, 4), 0.1)
    >>> belief = ubp.Belief(estimate / variance, 1 / variance)
    """

    q: Float[Tensor, "D T 2 M"]
    p: Float[Tensor, "D #T #two M"]
    memory: Any = None
    llr: Float[Tensor, "D T M bits"] | None = None


def extrinsic_llr(
    qam: Constellation, belief: Belief, prior: Float[Tensor, "D T M bits"] | None
) -> Float[Tensor, "D T M bits"]:
    """Each bit's LLR given the other bits' priors, without its own."""
    if belief.llr is not None:
        return belief.llr
    if prior is None or qam.bits_per_symbol == 2:
        return qam.llr(belief.q, belief.p)
    return qam.llr_of(qam.logits(belief.q, belief.p) + qam.log_prior(prior)) - prior


class Sizes(NamedTuple):
    vectors: int  # of each channel
    antennas: int
    users: int


class Kernel(NamedTuple):
    """A function in `kernels/stages/`, and each layer's values by the names of its `COLUMNS`."""

    module: str
    rows: list[dict[str, float]]
    function: str = "run"


class Stage(nn.Module):
    """A run of layers of one family. A layer is a module: `layer(belief, prepared) -> Belief`.

    A description builds a family as `Family(constellation, first, layers, **options)`. `first`
    says that no stage comes before, so that the incoming belief is zero. Defining a subclass makes
    its class name valid as a `family`.

    >>> class MatchedLayer(torch.nn.Module):
    ...     def forward(self, belief, seen):
    ...         p = seen.h.abs().square().sum(1)[:, None, None] / seen.n0[..., None]
    ...         return ubp.Belief(ubp.to_planes(seen.y @ seen.h.conj() / seen.n0), p)
    >>> class MatchedFilter(ubp.Stage):
    ...     def __init__(self, constellation, first, layers):
    ...         super().__init__(MatchedLayer() for _ in range(layers))
    >>> detector = ubp.load_detector({"stages": {"mf": {"family": "MatchedFilter", "layers": 1}}})
    >>> batch = ubp.Link(ubp.Rayleigh(8, 2)).draw(5, snr_db=0)
    >>> detector(batch.y, batch.h, batch.n0).shape
    torch.Size([5, 1, 2, 2])
    """

    families: ClassVar[dict[str, type["Stage"]]] = {}
    uses_plan: bool = False
    takes_prior: bool = False
    needs_equal_powers: bool = False  # as the paper's power control gives them
    least_rank_share: float = 0.0  # of an i.i.d. channel's effective rank

    def __init_subclass__(cls) -> None:
        super().__init_subclass__()
        name = cls.__name__
        if cls.__module__ == __name__:
            return
        if cls.__module__.startswith(f"{__package__}."):
            Stage.families[BUILT_IN + name] = cls
            Stage.families.setdefault(name, cls)
            return
        if name in RESERVED_FAMILIES:
            raise UsageError(
                f"{name} is the name of a built-in family, which your class would replace in every "
                f"preset: call it My{name}, for example"
            )
        Stage.families[name] = cls

    def __init__(self, layers: Iterable[nn.Module]) -> None:
        super().__init__()
        self.layers = nn.ModuleList(layers)

    @property
    def uses_beams(self) -> bool:
        """Whether the layers work on beams and not on antennas."""
        return self.uses_plan

    def prepare(self, observation: Observation) -> Any:
        """Do the work that all layers share. The result is each layer's second argument."""
        return observation

    def soft_output(self, belief: Belief, prepared: Any) -> Belief:
        """Turn a layer's belief into one whose precision is fit for LLRs."""
        return belief

    def forward(self, belief: Belief, prepared: Any) -> Iterator[Belief]:
        """Yield the belief after each layer."""
        belief = Belief(belief.q, belief.p)
        for layer in self.layers:
            belief = layer(belief, prepared)
            yield belief


class FusedStage(Stage):
    """A family of this package that has a kernel."""

    def kernel(self, sizes: Sizes) -> Kernel:
        """The kernel for a call of these sizes."""
        raise NotImplementedError


class SearchStage(FusedStage):
    """A family that finds candidate vectors. The vectors that it settles skip all later stages."""

    proves: bool = False  # a settled vector is certain to be the likeliest

    def found(self, belief: Belief) -> Found:
        """What is known after the stage, given its last belief."""
        found: Found = belief.memory
        return found


def is_built_in(module: nn.Module) -> bool:
    """Whether a stage, or a part of one, is of this package's own classes."""
    return type(module) is nn.ModuleList or type(module).__module__.startswith(f"{__package__}.")


def all_families() -> dict[str, type[Stage]]:
    """Every family by name: those of the files in this folder, and the user's."""
    import_siblings(__name__)
    return Stage.families
