"""Which contender stands for a subject on a link."""

from typing import Any

from unfolded_bp.detectors import weights
from unfolded_bp.detectors.model import Model
from unfolded_bp.simulation.flat_contenders import flat_contender
from unfolded_bp.simulation.protocols import AnyLink, Contender
from unfolded_bp.simulation.slot_contenders import slot_contender

_ADAPTERS = {"detector": flat_contender, "receiver": slot_contender}


def contender_on(link: AnyLink, name: str, subject: Any) -> Contender:
    check_fit(link, subject)
    return _ADAPTERS[link.given](name, subject)


def check_fit(link: AnyLink, subject: Any) -> None:
    if isinstance(subject, Model) and subject.kind != link.given:
        raise weights.other_kind(subject.name, link.given)
