"""How `PuschReceiver`'s time grows with the band, and its memory with the number of slots.

python benchmarks/slot_sizes.py
"""

from functools import partial

import torch
from timing import Job, processor, race

import unfolded_bp as ubp
from unfolded_bp.simulation.memory import peak_bytes

RECEIVERS, SNR_DB, ROUNDS = ("layered_joint", "layered_turbo"), 5.0, 3
SLOTS_BY_PRBS = {4: 32, 24: 8, 132: 2, 273: 2}


def slots(prbs: int, count: int) -> tuple[ubp.SlotLink, torch.Tensor]:
    """4 antennas and 2 users, with y as Sionna has it."""
    source = ubp.Tdl(4, 2, ["B100", "C300"], top_doppler_hz=[400, 100])
    link = ubp.SlotLink(source, pusch={"prbs": prbs})
    return link, link.draw(count, SNR_DB).y.movedim(-1, 1)[:, None].contiguous()


def main() -> None:
    jobs = {}
    for prbs, count in SLOTS_BY_PRBS.items():
        link, y = slots(prbs, count)
        for name in RECEIVERS:
            receiver = ubp.PuschReceiver(link.transmitter(), name)
            jobs[name, prbs] = [Job(partial(receiver, y), count * prbs)]
    times = race(jobs, ROUNDS)
    print(f"Milliseconds a PRB, from slot to bits, on one thread of {processor()}")
    for name in RECEIVERS:
        print(name, *(f"{prbs} PRB: {times[name, prbs] / 1e3:.2f}" for prbs in SLOTS_BY_PRBS))

    link, y = slots(4, 512)
    receiver = ubp.PuschReceiver(link.transmitter())
    for count in (32, 128, 512):
        own = y[:count].clone()
        bits = receiver(own)
        beside = peak_bytes(partial(receiver, own)) - own.nbytes - bits.nbytes
        print(f"{count} slots of 4 PRB: {beside / 1e6:.1f} MB of tensors beside input and output")


if __name__ == "__main__":
    main()
