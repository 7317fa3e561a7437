"""From a slot's keys to its grants: their ranges, their defaults, and each user's share."""

from typing import Any

from unfolded_bp.coding.decoder import DECODERS
from unfolded_bp.coding.graph import base_graph_for
from unfolded_bp.errors import UsageError, check_choice, check_integer
from unfolded_bp.nr import dmrs, sizes
from unfolded_bp.nr.grant import Allocation, Grant
from unfolded_bp.nr.keys import by_user, checked_run, within
from unfolded_bp.tools.files import as_list

_MOST_PRBS, _FARTHEST_CARRIER, _MOST_USERS, _MOST_BLOCK_BITS = 275, 2199, 32, 2**21
_RANGES = {
    "first_prb": (0, _FARTHEST_CARRIER + _MOST_PRBS - 1),  # the edge may be taken at point A
    "carrier_offset": (0, _FARTHEST_CARRIER),
    "dmrs_additional": (0, 3),
    "cell_id": (0, 1007),
}
_RANGES_BY_USER = {
    "mcs": (0, 31),
    "layers": (1, 4),
    "rnti": (0, 2**16 - 1),
    "data_id": (0, 1023),
    "dmrs_id": (0, 2**16 - 1),
    "rv": (0, 3),
    "tbs": (24, _MOST_BLOCK_BITS),
    "base_graph": (1, 2),
    "tbs_lbrm": (24, 2**31),
}
_OPTIONAL = ("tbs", "base_graph", "tbs_lbrm")
_TELL_THE_USERS = ("mcs", "layers", "bands", "rnti", "data_id", "dmrs_id")
_CHOICES = {
    "mcs_table": sizes.MCS_TABLES,
    "subcarrier_spacing_khz": (15, 30, 60, 120),
    "mapping_type": ("A", "B"),
    "dmrs_type": (None, 1, 2),
    "dmrs_length": (None, 1, 2),
    "cdm_groups": (None, 1, 2, 3),
    "dmrs_position": (2, 3),
    "dmrs_scid": (0, 1),
    "decoder": DECODERS,
}


def resolved(keys: dict[str, Any]) -> dict[str, Any]:
    """All keys of a `Pusch`, checked, with the defaults filled in and a tuple for those by user."""
    own = dict(keys)
    for name, valid in _CHOICES.items():
        own[name] = valid[valid.index(check_choice(name, own[name], valid))]
    own |= {name: within(name, own[name], *ends) for name, ends in _RANGES.items()}
    own |= {name: check_integer(name, own[name]) for name in ("prbs", "iterations")}
    last_slot = 10 * own["subcarrier_spacing_khz"] // 15 - 1
    own["slot_number"] = within("slot_number", own["slot_number"], 0, last_slot)
    own["symbols"] = checked_run("symbols", own["symbols"], 14)
    _check_band(own["first_prb"], own["prbs"], own["carrier_prbs"])
    own |= _by_user(own)
    return own | _pilots(own)


def _by_user(own: dict[str, Any]) -> dict[str, Any]:
    listed = max(len(as_list(own[name])) for name in _TELL_THE_USERS)
    users = within("users", listed if own["users"] is None else own["users"], 1, _MOST_USERS)
    usual = {"rnti": range(1, users + 1), "data_id": own["cell_id"], "dmrs_id": own["cell_id"]}

    def number(name: str, value: Any, *ends: int) -> int | None:
        return None if value is None and name in _OPTIONAL else within(name, value, *ends)

    found = {
        name: by_user(
            name, usual.get(name) if own[name] is None else own[name], users, number, *ends
        )
        for name, ends in _RANGES_BY_USER.items()
    }
    if not all(each is None or isinstance(each, tuple) for each in as_list(own["bands"])):
        raise UsageError(f"bands is a list of [first, count] or null, not {own['bands']!r}")
    bands = by_user("bands", own["bands"], users, checked_run, own["prbs"])
    return found | {"users": users, "bands": bands}


def _pilots(own: dict[str, Any]) -> dict[str, Any]:
    """The first kind with enough ports. Streams share subcarriers as late as they can."""
    streams, given = sum(own["layers"]), None if own["ports"] is None else as_list(own["ports"])
    options = [
        (kind, length, own["cdm_groups"] or kind + 1)
        for kind, length in ((1, 1), (1, 2), (2, 1), (2, 2))
        if own["dmrs_type"] in (None, kind) and own["dmrs_length"] in (None, length)
        if (own["cdm_groups"] or 0) <= kind + 1
    ]
    if not options:
        raise UsageError("cdm_groups=3 needs dmrs_type=2")
    needed = streams if given is None else len(set(given))
    if not (enough := [each for each in options if len(dmrs.ports_of(*each)) >= needed]):
        raise UsageError(
            f"{needed} streams need as many DMRS ports, and this slot has "
            f"{len(dmrs.ports_of(*options[-1]))}: send fewer users or layers"
        )
    valid = dmrs.ports_of(*enough[0])
    ports = sorted(sorted(valid, key=lambda port: port % 2)[:streams])
    ports = ports if given is None else [int(check_choice("port", each, valid)) for each in given]
    if len(ports) != streams:
        raise UsageError(f"ports must name one port for each of {streams} layers: not {ports}")
    names = "dmrs_type", "dmrs_length", "cdm_groups"
    return dict(zip(names, enough[0], strict=True)) | {"ports": tuple(ports)}


def grant_of(settings: dict[str, Any], user: int) -> Grant:
    own = settings | {name: settings[name][user] for name in (*_RANGES_BY_USER, "bands")}
    placing = "mapping_type", "symbols", "dmrs_length", "dmrs_additional", "dmrs_position"
    last_port = sum(settings["layers"][: user + 1])
    pilots = dmrs.Dmrs(
        own["dmrs_type"],
        own["dmrs_length"],
        dmrs.positions(*(own[name] for name in placing)),
        own["cdm_groups"],
        own["ports"][last_port - own["layers"] : last_port],
        own["dmrs_id"],
        own["dmrs_scid"],
    )
    grant = Grant(
        allocation_of(settings, *own["bands"]),
        own["subcarrier_spacing_khz"],
        own["slot_number"],
        pilots,
        -own["carrier_offset"],
        own["rnti"],
        own["data_id"],
        *sizes.modulation_and_rate(own["mcs"], own["mcs_table"]),
        *(own[name] for name in ("tbs", "base_graph", "rv", "tbs_lbrm")),
    )
    if not grant.data_in_a_prb:
        raise UsageError(
            "the pilots leave no element for data: give more symbols or fewer cdm_groups"
        )
    if grant.rate is None:
        return _with_room(grant) if grant.tbs and grant.base_graph else grant
    tbs = grant.tbs or sizes.block_bits(grant.information_bits, grant.rate)
    graph = grant.base_graph or base_graph_for(tbs, float(grant.rate))
    return _with_room(grant._replace(tbs=tbs, base_graph=graph))


def _check_band(first: int, prbs: int, carrier_prbs: Any) -> None:
    if prbs > _MOST_PRBS:
        raise UsageError(f"prbs={prbs} is past 5G's limit of {_MOST_PRBS}")
    if (
        carrier_prbs is not None
        and within("carrier_prbs", carrier_prbs, 1, _MOST_PRBS) < first + prbs
    ):
        raise UsageError(f"first_prb + prbs is {first + prbs}, past carrier_prbs={carrier_prbs}")


def _with_room(grant: Grant) -> Grant:
    matching = grant.rate_matching
    if matching.buffer_bits < matching.code.ldpc.message_bits:
        raise UsageError(
            f"tbs_lbrm={grant.tbs_lbrm} leaves no room for a block of {grant.tbs} bits: it counts "
            "bits, not bytes"
        )
    return grant


def allocation_of(settings: dict[str, Any], first: int, prbs: int) -> Allocation:
    """The slot's symbols, and these of its resource blocks."""
    (symbol, symbols), first = settings["symbols"], settings["first_prb"] + first
    return Allocation(range(symbol, symbol + symbols), range(first, first + prbs))
