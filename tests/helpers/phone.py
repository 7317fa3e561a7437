"""A phone by TS 38.211 and 38.212, in plain loops and without unfolded-bp.

Sionna gives it the parity checks alone. It is told its block size and its base graph.
"""

import math

import numpy as np
import torch
from sionna.phy.fec.ldpc import LDPC5GEncoder

POWERS = {
    "16": (16, 12, 5, 0),
    "24A": (24, 23, 18, 17, 14, 11, 10, 7, 6, 5, 4, 3, 1, 0),
    "24B": (24, 23, 6, 5, 1, 0),
}
TICK = 1 / (480e3 * 4096)


def with_crc(bits, name):
    width = POWERS[name][0]
    rest = [*map(int, bits), *[0] * width]
    for i in range(len(bits)):
        if rest[i]:
            for power in POWERS[name]:
                rest[i + width - power] ^= 1
    return np.array([*map(int, bits), *rest[-width:]])


def pseudo_random(seed, count):
    x1, x2 = [1] + [0] * 30, [(seed >> i) % 2 for i in range(31)]
    for n in range(1600 + count):
        x1.append((x1[n + 3] + x1[n]) % 2)
        x2.append((x2[n + 3] + x2[n + 2] + x2[n + 1] + x2[n]) % 2)
    return np.array([(x1[n + 1600] + x2[n + 1600]) % 2 for n in range(count)])


def codeword(message, graph):
    """d of 5.3.2, with None for a filler bit, and the lifting size."""
    code = LDPC5GEncoder(len(message), 2 * len(message), bg=f"bg{graph}", device="cpu")
    z, first = code.z, len(message) - 2 * code.z
    core = code(torch.tensor(message)[None].float())[0, first : first + 4 * z].long().numpy()
    word = np.concatenate([message, np.zeros(code.k_ldpc - len(message), int), core])
    word = np.append(word, code.pcm[4 * z :, : len(word)].astype(int) @ word % 2)
    assert not (code.pcm @ word % 2).any()
    d = [None if len(message) <= i < code.k_ldpc else bit for i, bit in enumerate(word)]
    return d[2 * z :], z


def coded(bits, graph, total, q, layers=1, rv=0, tbs_lbrm=None):
    """The `total` bits g of 6.2.6."""
    b, longest = with_crc(bits, "24A" if len(bits) > 3824 else "16"), {1: 8448, 2: 3840}[graph]
    count = 1 if len(b) <= longest else math.ceil(len(b) / (longest - 24))
    g, step = [], layers * q
    for r, part in enumerate(np.split(b, count)):
        d, z = codeword(with_crc(part, "24B") if count > 1 else part, graph)
        size = len(d) if tbs_lbrm is None else min(len(d), math.floor(1.5 * tbs_lbrm / count))
        rounded = math.floor if r <= count - total // step % count - 1 else math.ceil
        length, e = step * rounded(total / (step * count)), []
        k = {1: (0, 17, 33, 56), 2: (0, 13, 25, 43)}[graph][rv] * size // len(d) * z
        while len(e) < length:
            e += [] if d[k % size] is None else [d[k % size]]
            k += 1
        g += [e[i * length // q + j] for j in range(length // q) for i in range(q)]
    return np.array(g)


def symbols_of(bits, q):
    def level(own):
        return (1 - 2 * own[0]) * (2 ** (len(own) - 1) - (level(own[1:]) if own[1:] else 0))

    groups = np.reshape(bits, (-1, q)).tolist()
    points = [level(each[0::2]) + 1j * level(each[1::2]) for each in groups]
    return np.array(points) / math.sqrt(2 * (2**q - 1) / 3)


def slot(bits, graph, q, prbs, *, first=0, number=0, rnti=1, cell=1, port=0, rv=0, pilots=(2, 11)):
    """`[14, subcarriers]` of one layer with DMRS type 1, from resource block `first` of point A."""
    data = [symbol for symbol in range(14) if symbol not in pilots]
    g = coded(bits, graph, len(data) * 12 * prbs * q, q, rv=rv)
    grid = np.zeros((14, 12 * prbs), complex)
    scrambled = (g + pseudo_random(rnti * 2**15 + cell, len(g))) % 2
    grid[data] = symbols_of(scrambled, q).reshape(len(data), -1)
    for symbol in pilots:
        seed = (2**17 * (14 * number + symbol + 1) * (2 * cell + 1) + 2 * cell) % 2**31
        r = symbols_of(pseudo_random(seed, 12 * (first + prbs)), 2)
        for m in range(6 * first, 6 * (first + prbs)):
            cover = -1 if port % 2 and m % 2 else 1
            grid[symbol, 2 * m + port // 2 - 12 * first] = math.sqrt(2) * cover * r[m]
    return grid


def symbol_times(spacing_khz, first_slot, slots):
    """For each symbol, the seconds at which its prefix and its useful part begin, and its end."""
    scale, now, times = spacing_khz // 15, 0.0, []
    for symbol in range(14 * first_slot, 14 * (first_slot + slots)):
        prefix = (144 / scale + 16 * (symbol % (14 * scale) in (0, 7 * scale))) * 64 * TICK
        times.append((now, now + prefix, now := now + prefix + 1e-3 / spacing_khz))
    return times


def waveform(grid, seconds, spacing_khz, carrier_hz, first_slot=0):
    """A carrier's `[symbols, subcarriers]` at these times, as a radio on its centre hears it."""
    hertz = 1e3 * spacing_khz * (np.arange(grid.shape[1]) - grid.shape[1] // 2)
    samples = np.zeros(len(seconds), complex)
    times = symbol_times(spacing_khz, first_slot, len(grid) // 14)
    for tones, (begin, useful, end) in zip(grid, times, strict=True):
        own, used = (seconds >= begin - TICK / 2) & (seconds < end - TICK / 2), tones != 0
        waves = np.exp(2j * np.pi * (seconds[own, None] - useful) * hertz[used])
        samples[own] = waves @ tones[used] * np.exp(-2j * np.pi * carrier_hz * useful)
    return samples / math.sqrt(grid.shape[1])
