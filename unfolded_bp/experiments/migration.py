"""`experiment.json` of earlier formats in today's form."""

from collections.abc import Mapping
from typing import Any

from unfolded_bp.detectors.loading import describe
from unfolded_bp.experiments.identity import as_json, values_record, without_addresses
from unfolded_bp.experiments.stale import stale_detectors, stale_receivers
from unfolded_bp.modulation import Constellation
from unfolded_bp.nr.pusch import KEYS, Pusch
from unfolded_bp.nr.sionna import as_sionna_sends
from unfolded_bp.receivers.loading import load_receiver
from unfolded_bp.simulation.snr import snr_list
from unfolded_bp.tools.files import merged

STALE = "stale"  # the key of an earlier evaluation's detectors that start afresh
# Presets that have gained an option or a family, which the trainings begun before them lack.
_GAINED = {"ep_learned": "least_site", "layered_search": "noise_weight"}
_GAINED |= dict.fromkeys(("layered_joint", "layered_turbo"), "Phase")


def from_format_4(old: dict[str, Any]) -> dict[str, Any]:
    """Its receivers that looked for noise or offsets have been corrected since."""
    if old["command"] != "evaluate" or "link" not in old:
        return old
    return _without(old, stale_receivers(old))


def _without(old: dict[str, Any], stale: list[str]) -> dict[str, Any]:
    kept = {name: each for name, each in old["detectors"].items() if name not in stale}
    return {**old, "detectors": kept, STALE: stale}


def from_format_3(old: dict[str, Any]) -> dict[str, Any]:
    """Its 5G slots lack the later keys, and a simulated one had the code that Sionna chooses."""
    if old["command"] == "decode":
        old["pusch"] = as_json(Pusch(**old["pusch"]).settings)
    for link in (each.get("link") or {} for each in old.get("mix", [old])):
        if link.get("kind") == "pusch":
            pusch = Pusch(**{key: link[key] for key in KEYS if key in link})
            sizes, graphs = zip(*(as_sionna_sends(each).code for each in pusch.grants), strict=True)
            link |= as_json(pusch.settings | {"tbs": sizes, "base_graph": graphs})
    return old


def from_format_2(old: dict[str, Any]) -> dict[str, Any]:
    if old["command"] == "evaluate":
        return _without(old, stale_detectors(old))
    if old["command"] == "train":
        for key in ("loss", "optimizer"):
            if isinstance(text := old["training"].get(key), str):
                old["training"][key] = without_addresses(text).partition(" (\nParameter Group")[0]
    return old


def began_as_an_earlier_preset(
    stored: Mapping[str, Any], given: Mapping[str, Any], kind: str
) -> bool:
    """Whether a training's description is the earlier form of the preset that is given now."""
    if (name := given["name"]) not in _GAINED or stored["name"] != name:
        return False
    today = (
        load_receiver(name).description["stages"]
        if kind == "receiver"
        else describe(name)["stages"]
    )
    is_earlier = not any(_GAINED[name] in (*s, s["family"]) for s in stored["stages"].values())
    return is_earlier and given["stages"] == today


def from_format_1(old: Mapping[str, Any]) -> dict[str, Any]:
    """Into format 2. Format 1 held a command's settings."""
    if old["command"] == "evaluate":
        detectors = {
            each["name"]: {
                "stages": each["stages"],
                "values": values_record(each["values"]),
                "fallback": None,
            }
            if "stages" in each
            else {}
            for each in old["detectors"]
        }
        kept = {key: old[key] for key in ("command", "seed", "backend", "device")}
        return {**kept, **_link(old, old["source"]), "detectors": detectors}
    if old["command"] != "train":
        return dict(old)
    mix, scenarios = old["mix"] or [{}], []
    for changes, source in zip(mix, old["sources"][-len(mix) :], strict=True):
        own = merged(old, changes)
        if "kind" in changes.get("channel", {}):
            own["channel"] = changes["channel"]
        snrs = snr_list(own["snr_db"])
        summary = {key: value for key, value in source.items() if key != "snr_db"}
        weighted = {"snr_db": [min(snrs), max(snrs)], "weight": changes.get("weight", 1)}
        scenarios.append({**_link(own, summary), **weighted})
    kept = {key: old[key] for key in ("command", "training", "seed", "ranks", "detector")}
    return {**kept, "mix": scenarios}


def _link(old: Mapping[str, Any], source: Mapping[str, Any]) -> dict[str, Any]:
    channel, code = dict(old["channel"]), old.get("code")
    if channel["kind"] == "one_ring":
        segments = channel.get("segments") or old["beams"]["groups"]
        channel = {"spread_deg": 15, "sector_deg": 120, **channel, "segments": segments}
    elif channel["kind"] == "3gpp":
        channel = {"scenario": "umi", "carrier_ghz": 3.5, **channel}
    elif channel["kind"] == "file":  # the source's fingerprint and samples say the rest
        channel = {"kind": "file", "normalise": channel.get("normalise", "user")}
    return {
        "system": {
            "modulation": Constellation.named(old["system"]["modulation"]).name,
            "vectors_per_channel": old["system"]["vectors_per_channel"],
        },
        "channel": channel,
        "source": source,
        "beams": old["beams"],
        "estimation": old["estimation"],
        "code": code if code and code["rate"] is not None else None,
    }
