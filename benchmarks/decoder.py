"""The fused LDPC decoder beside Sionna's 20 flooding iterations, on the same noisy words.

python benchmarks/decoder.py [WORDS]

Short codes, whose curves are flat, get more words.
"""

import math
import sys
import time

import torch
from torch import Tensor

from unfolded_bp.coding.decoder import DECODERS, USUAL_ITERATIONS, Decoder
from unfolded_bp.coding.graph import LdpcCode
from unfolded_bp.report.tables import as_text
from unfolded_bp.simulation.counts import ErrorCount
from unfolded_bp.simulation.crossing import crossing

CODES = [  # base graph, message bits, coded bits
    (2, 400, 2000),
    (2, 1040, 5200),
    (2, 1032, 1920),
    (2, 1280, 1920),
    (2, 280, 336),
    (1, 2112, 6336),
    (1, 4224, 8448),
    (1, 1440, 1920),
    (1, 4224, 4592),
]
RATE, STEP_DB = 0.1, 0.1


def noisy_words(code: LdpcCode, n: int, snr_db: float, words: int) -> tuple[Tensor, Tensor]:
    """Messages, and the LLRs of their first n bits as BPSK in Gaussian noise."""
    generator, snr = torch.Generator().manual_seed(0), 10 ** (snr_db / 10)
    message = torch.rand(words, code.message_bits, generator=generator) < 0.5
    noise = torch.randn(words, n, generator=generator)
    return message, 2 * snr * (2.0 * code.encode(message, n) - 1) + 2 * math.sqrt(snr) * noise


def block_errors(decoder: Decoder, n: int, snr_db: float, words: int) -> tuple[ErrorCount, float]:
    """Also gives the seconds spent in decoding."""
    message, llr = noisy_words(decoder.code, n, snr_db, words)
    start = time.perf_counter()
    decoded = decoder.message(llr, USUAL_ITERATIONS) > 0
    seconds, count = time.perf_counter() - start, ErrorCount()
    count.add((decoded != message).any(1).int().tolist(), 1)
    return count, seconds


def fall(decoder: Decoder, n: int, snr_db: float, words: int) -> tuple[float, ErrorCount, float]:
    """The crossing, searched from `snr_db` on, and the count and the time just before it."""
    points = {snr_db: block_errors(decoder, n, snr_db, words)}
    step = STEP_DB if points[snr_db][0].rate >= RATE else -STEP_DB
    while (found := crossing([(s, count) for s, (count, _) in points.items()], RATE)) is None:
        snr_db += step
        points[snr_db] = block_errors(decoder, n, snr_db, words)
    return found.snr_db, *points[min(snr_db, snr_db - step)]


def main(least_words: int) -> None:
    rows = [["graph", "k", "rate", "Sionna, dB", "fused, dB", "loss", "errors", "times as fast"]]
    for graph, k, n in CODES:
        code, words = LdpcCode.of(graph, k), least_words * max(1, 2000 // k)
        reference, fused = (Decoder(code, kind) for kind in DECODERS)
        capacity_db = 10 * math.log10(2 ** (2 * k / n) - 1)
        ours, our_count, our_time = fall(fused, n, round(capacity_db + 1, 1), words)
        theirs, count, their_time = fall(reference, n, math.floor(ours / STEP_DB) * STEP_DB, words)
        figures = [f"{each:.3f}" for each in (k / n, theirs, ours, ours - theirs)]
        errors = f"{count.errors}, {our_count.errors} of {words}"
        rows.append([str(graph), str(k), *figures, errors, f"{their_time / our_time:.0f}"])
    print(as_text(rows))


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
