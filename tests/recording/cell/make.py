"""Writes this folder's samples again, by the standard and without unfolded-bp.

PYTHONPATH=tests/helpers python tests/recording/cell/make.py
"""

import json
from pathlib import Path

import numpy as np
import phone

HERE, RATE, CARRIER_HZ = Path(__file__).resolve().parent, 7.68e6, 3410.1e6
# Slot, RNTI, first PRB, PRB, port, bits a symbol, redundancy version, and block.
GRANTS = [
    (0, 0x4601, 0, 6, 0, 2, 0, 0),
    (0, 0x4602, 6, 5, 0, 6, 0, 1),
    (1, 0x4603, 2, 3, 0, 2, 0, 2),
    (3, 0x4601, 1, 8, 0, 4, 0, 3),
    (3, 0x4603, 3, 4, 2, 2, 0, 4),
    (4, 0x4602, 2, 7, 0, 6, 2, 1),
]
BLOCKS = [(1160, 2), (3240, 1), (96, 2), (2472, 2), (432, 2)]  # size and base graph
GAINS_DB = {0x4601: 0, 0x4602: -13, 0x4603: -6}  # the second is too weak for its MCS
LEAD, OFFSET_HZ = 1234.4, 2600  # samples before the first slot, and the radio's error


def main():
    draw = np.random.default_rng(0)
    blocks = [draw.integers(2, size=size, dtype=np.uint8) for size, _ in BLOCKS]
    seconds = (np.arange(20_800) - LEAD) / RATE
    heard = 0.1 * draw.normal(size=(len(seconds), 2, 2)) @ [1, 1j] / 2**0.5
    for slot, rnti, first, prbs, port, q, rv, block in GRANTS:
        grid = np.zeros((5, 14, 132), complex)
        own = {"first": 24 + first, "number": (18 + slot) % 20, "rnti": rnti, "cell": 42}
        sent = phone.slot(blocks[block], BLOCKS[block][1], q, prbs, port=port, rv=rv, **own)
        grid[slot, :, 12 * first : 12 * (first + prbs)] = sent
        for delay, gain in ((0, 1), (0.4e-6, 0.3)):
            path = phone.waveform(grid.reshape(-1, 132), seconds - delay, 30, CARRIER_HZ, 18)
            beam = gain * 10 ** (GAINS_DB[rnti] / 20) * np.exp(2j * np.pi * draw.random(2))
            heard += path[:, None] * beam
    heard *= np.exp(2j * np.pi * OFFSET_HZ * seconds)[:, None]
    (2000 * heard).view(float).round().astype("<i2").tofile(HERE / "uplink.sigmf-data")
    whole = {"core:datatype": "ci16_le", "core:sample_rate": RATE, "core:num_channels": 2}
    capture = {"core:sample_start": 0, "core:frequency": CARRIER_HZ}
    meta = {"global": whole | {"core:version": "1.2.0"}, "captures": [capture], "annotations": []}
    (HERE / "uplink.sigmf-meta").write_text(json.dumps(meta, indent=1) + "\n")
    np.savez_compressed(HERE / "sent.npz", *blocks)


if __name__ == "__main__":
    main()
