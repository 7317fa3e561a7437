"""The baselines against others' error rates: python benchmarks/published.py [PART ...]

The published points are those in unfolded_bp/shipped/published, and Sionna 1.2.1's stored figures.
"""

import argparse
from typing import Any

import torch
from search import EPS, SEED

import unfolded_bp as ubp
from unfolded_bp.coding.ldpc import Ldpc
from unfolded_bp.report.reference import read_reference
from unfolded_bp.simulation.counts import ErrorCount

SETTINGS = {  # the link, its metric, and SNRs at which EP's error rate is about 1e-2 to 1e-3
    "iid_8x8": (ubp.Link(ubp.Rayleigh(8, 8), "16qam"), "ser", (8, 11, 14, 17)),
    "iid_32x32": (ubp.Link(ubp.Rayleigh(32, 32), "16qam"), "ber", (1, 3, 4, 5)),
    "kronecker_64x32": (ubp.Link(ubp.Kronecker(64, 32), "16qam"), "ser", (1, 3, 4, 5)),
    "one_ring_64x32": (
        ubp.Link(ubp.OneRing(64, 32, 40, whole_degrees=True)),
        "ber",
        (-11, -9, -7, -6),
    ),
}
AS_PUBLISHED = {
    "zf": "zf",
    "mmse": "mmse",
    "amp": {"preset": "amp", "stages": {"amp": {"layers": 64}}},
    "ep": {"preset": "ep", "stages": {"ep": {"layers": 10, "damping": 0.9}}},
    "ml": "ml",
}
# 16 x 4, 16-QAM, LDPC(1024, 512), a new channel for every vector: Es/N0 and BLER.
SIONNA = {
    "i.i.d.": (ubp.Rayleigh(16, 4), {-4.51: 1.90e-1, -4.26: 8.29e-2, -4.01: 2.86e-2}),
    "Kronecker": (ubp.Kronecker(16, 4, 0.7, 0.4), {-2.26: 2.04e-1, -2.01: 9.62e-2, -1.76: 4.21e-2}),
}


def uncoded() -> None:
    for setting, (link, metric, _) in SETTINGS.items():
        for name, _, snr_db, rate in read_reference(setting, 0.0, metric, False):
            if name in AS_PUBLISHED and rate > 1e-4:
                limits = {
                    "bit_errors": 1000 if name == "ml" else 4000,
                    "max_bits": 1e6 if name in ("ml", "amp") else 4e6,
                }
                (row,) = ubp.evaluate(
                    link, [AS_PUBLISHED[name]], snr_db, metric=metric, seed=SEED, **limits
                ).rows
                low, high = row[f"{metric}_low"], row[f"{metric}_high"]
                print(
                    f"{setting:<16} {name:<5} {snr_db:>6.2f} dB  published {rate:.2e}  "
                    f"here {row[metric]:.2e} "
                    f"[{low:.2e}, {high:.2e}]  ratio {row[metric] / rate:.2f}  "
                    f"{row['bit_errors']} in {row['bits']}"
                    f" {'' if row['unproved'] is None else row['unproved'] / row['drops']}",
                    flush=True,
                )


@torch.no_grad()
def fast_fading_blocks(source: Any, snr_db: float, frames: int) -> ErrorCount:
    """A `Link` holds its channel for a codeword, so the codewords are laid over its drops here."""
    code, link, count = Ldpc(0.5, 1024), ubp.Link(source, "16qam"), ErrorCount()
    detector, generator = ubp.load_detector("mmse", 4), torch.Generator().manual_seed(SEED)
    for index in range(frames // 25):
        batch = link.draw(25 * 256, snr_db, SEED, index)
        message = torch.rand(25, 4, 512, generator=generator) < 0.5
        # As in Sionna's example, no bit interleaver, and each codeword runs across the four users.
        x = link.constellation.modulate(
            code.encode(message, 1).transpose(1, 2).reshape(-1, 1, 4, 4)
        )
        llr = detector(batch.y + (x - batch.x) @ batch.drops.h.mT, batch.h, batch.n0)
        decoded = code.decode(llr.view(25, 4, 1024, 1).transpose(1, 2))
        count.add((decoded != message).any(-1).sum(1).tolist(), 4)
    return count


def coded() -> None:
    for name, (source, points) in SIONNA.items():
        for snr_db, published in points.items():
            count = fast_fading_blocks(source, snr_db, 300)
            print(
                f"{name} {snr_db} dB  published {published:.2e}  here",
                *count.texts(),
                count.errors,
                "of",
                count.trials,
                flush=True,
            )


def learned_ep() -> None:
    for setting, (link, metric, snrs) in SETTINGS.items():
        eps = EPS | {"ep 0.9": {"preset": "ep", "stages": {"ep": {"damping": 0.9}}}}
        limits = {"bit_errors": 800, "max_bits": 3e6 if setting == "iid_8x8" else 1e6}
        rows = ubp.evaluate(
            link, {"learned": "ep_learned", **eps}, snrs, metric=metric, seed=SEED, **limits
        ).rows
        for snr_db in snrs:
            errors = {row["detector"]: row["bit_errors"] for row in rows if row["snr_db"] == snr_db}
            bits = next(row["bits"] for row in rows if row["snr_db"] == snr_db)
            print(f"{setting} {snr_db} dB, {bits:,} bits: {errors}", flush=True)


PARTS = {"uncoded": uncoded, "coded": coded, "ep": learned_ep}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS), help=f"of {', '.join(PARTS)}")
    for part in parser.parse_args().parts:
        PARTS[part]()
