"""Which contender stands for a subject on a link."""

from typing import Any

from unfolded_bp.simulation.flat_contenders import flat_contender
from unfolded_bp.simulation.protocols import AnyLink, Contender


def contender_on(link: AnyLink, name: str, subject: Any) -> Contender:
    return flat_contender(name, subject)
