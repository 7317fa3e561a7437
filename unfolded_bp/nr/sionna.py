"""Sionna's transmitter beside the standard: where it departs, its grants, and one for a grant."""

import math
from collections.abc import Sequence
from fractions import Fraction
from itertools import groupby
from typing import Any

from unfolded_bp.coding.graph import HIGHEST_RATE, LONGEST, LOWEST_RATE, base_graph_for
from unfolded_bp.errors import UsageError
from unfolded_bp.nr.dmrs import Dmrs
from unfolded_bp.nr.grant import Allocation, Grant
from unfolded_bp.nr.pusch import Pusch
from unfolded_bp.nr.sizes import block_bits
from unfolded_bp.nr.transport import TransportCode
from unfolded_bp.tools import extras, internals


def as_sionna_sends(grant: Grant) -> Grant:
    """Sionna's pilots begin with the allocation, and its code follows the bits that are sent.

    It takes the base graph by a code block's length and rate, where the standard has the transport
    block's and the MCS's. It also rounds N_info down. What it cannot send keeps its code.
    """
    grant = grant._replace(pilots_from=grant.allocation.prbs.start)
    if grant.rate is None or grant.rv or grant.tbs_lbrm:
        return grant
    tbs = block_bits(math.floor(grant.information_bits), grant.rate)
    usual = grant._replace(tbs=tbs, base_graph=base_graph_for(tbs, float(grant.rate)))
    bits = usual.code.ldpc.message_bits
    graph = base_graph_for(bits, rate := bits / usual.rate_matching.runs[-1][1])
    is_sent = bits <= LONGEST[graph] and LOWEST_RATE[graph] <= rate <= HIGHEST_RATE
    return usual._replace(base_graph=graph) if is_sent else grant


def prefix_samples(grant: Grant) -> int:
    """Sionna gives all of a slot's symbols one prefix, rounded up at the allocation's rate."""
    scale, tick = grant.spacing_khz // 15, 1 / (480e3 * 4096)
    ticks = 144 * 64 / scale + 16 * 64 * (grant.slot_number in (0, 7 * scale))
    return math.ceil(ticks * tick * (grant.allocation.shape[1] * (1e3 * grant.spacing_khz)))


def grants_of(transmitter: Any) -> list[tuple[Grant, Grant]]:
    """For each user of a `PUSCHTransmitter`: what it sends, and what the standard would."""
    sent = TransportCode(*internals.code_of(transmitter))
    pairs = []
    for config in internals.configurations_of(transmitter):
        carrier, own = config.carrier, config.dmrs
        first = carrier.n_start_grid if config.n_size_bwp is None else config.n_start_bwp
        symbol, symbols = config.symbol_allocation
        pilots = Dmrs(
            own.config_type,
            own.length,
            tuple(config.dmrs_symbol_indices[:: own.length]),
            own.num_cdm_groups_without_data,
            tuple(own.dmrs_port_set or range(config.num_layers)),
            carrier.n_cell_id if own.n_id is None else own.n_id[own.n_scid],
            own.n_scid,
        )
        grant = Grant(
            Allocation(
                range(symbol, symbol + symbols), range(first, first + config.num_resource_blocks)
            ),
            int(carrier.subcarrier_spacing),
            carrier.slot_number,
            pilots,
            first,
            config.n_rnti,
            carrier.n_cell_id if config.tb.n_id is None else config.tb.n_id,
            int(config.tb.num_bits_per_symbol),
            Fraction(float(config.tb.target_coderate)),
            *sent,
            slot_symbols=carrier.num_symbols_per_slot,
        )
        # Both starts are counted from point A, and a bandwidth part lies within its carrier.
        standard = grant._replace(
            pilots_from=first - max(carrier.n_start_grid, config.n_start_bwp),
            base_graph=base_graph_for(sent.bits, float(config.tb.target_coderate)),
        )
        pairs.append((grant, standard))
    return pairs


def transmitters_for(pusch: Pusch, device: str) -> list[Any]:
    """`PUSCHTransmitter`s that send this slot. Neighbouring users that are alike share one."""
    nr, grants, transmitters = extras.sionna("phy.nr", "a PUSCH slot"), pusch.grants, []
    if any(each.pilots_from != each.allocation.prbs.start for each in grants):
        raise UsageError(
            "Sionna's transmitter sends other pilots than this link where a band does not begin at "
            "PRB 0: use a receiver such as layered_joint"
        )
    if any(each.rv or each.tbs_lbrm for each in grants):
        raise UsageError("Sionna's transmitter has no rv but 0, and no tbs_lbrm")

    def kind(user: int) -> Sequence[Any]:
        return pusch.settings["mcs"][user], grants[user].allocation, grants[user].rate_matching

    for _, members in groupby(range(len(grants)), kind):
        users = list(members)
        try:
            configs = [_configuration(nr, pusch, user) for user in users]
            own = nr.PUSCHTransmitter(configs, return_bits=False, precision="single", device=device)
            internals.give_code(own, *grants[users[0]].code)
        except (ValueError, AssertionError) as error:
            raise UsageError(f"Sionna's transmitter refuses this slot: {error}") from None
        transmitters.append(own)
    return transmitters


def _configuration(nr: Any, pusch: Pusch, user: int) -> Any:
    keys, grant = pusch.settings, pusch.grants[user]
    carrier = nr.CarrierConfig(
        subcarrier_spacing=grant.spacing_khz, n_size_grid=len(grant.allocation.prbs)
    )
    carrier.n_cell_id, carrier.slot_number = keys["cell_id"], grant.slot_number
    pilots = nr.PUSCHDMRSConfig(
        config_type=grant.dmrs.kind,
        type_a_position=keys["dmrs_position"],
        length=grant.dmrs.length,
        additional_position=keys["dmrs_additional"],
        num_cdm_groups_without_data=grant.dmrs.cdm_groups,
        dmrs_port_set=list(grant.dmrs.ports),
        n_id=grant.dmrs.identity,
        n_scid=grant.dmrs.scid,
    )
    block = nr.TBConfig(
        mcs_index=keys["mcs"][user], mcs_table=keys["mcs_table"], n_id=grant.data_id
    )
    place = {"mapping_type": keys["mapping_type"], "symbol_allocation": list(keys["symbols"])}
    size: dict[str, Any] = {"num_layers": grant.layers, "num_antenna_ports": grant.layers}
    if grant.layers == 3:  # no user has three ports; a precoder changes neither pilots nor code
        size |= {"num_antenna_ports": 4, "precoding": "codebook"}
    return nr.PUSCHConfig(carrier, pilots, block, n_rnti=grant.rnti, **place, **size)
