"""Writes this folder's recording again, without unfolded-bp. It needs Sionna and Octave.

Sionna's transmitters give two users' samples, and `over_the_air.m` does all the rest.
"""

import subprocess
import tempfile
from pathlib import Path

import numpy as np
import scipy.io
import torch
from sionna.phy import nr

HERE = Path(__file__).resolve().parent
USERS = [{"mcs": 9, "port": 0, "rnti": 17921}, {"mcs": 17, "port": 1, "rnti": 17922}]
SLOTS = [19, 0]


def transmitter(slot, mcs, port, rnti):
    carrier = nr.CarrierConfig(subcarrier_spacing=30, n_size_grid=5, n_cell_id=42, slot_number=slot)
    dmrs = nr.PUSCHDMRSConfig(additional_position=2, num_cdm_groups_without_data=1)
    dmrs.dmrs_port_set = [port]
    config = nr.PUSCHConfig(carrier, dmrs, nr.TBConfig(mcs_index=mcs), n_rnti=rnti)
    return nr.PUSCHTransmitter(config, return_bits=False, output_domain="time"), config.tb_size


def main():
    samples, sent, draw = [], {}, np.random.default_rng(0)
    for number, user in enumerate(USERS):
        senders = [transmitter(slot, **user) for slot in SLOTS]
        sent[f"bits_{number}"] = bits = draw.integers(2, size=(2, senders[0][1]), dtype=np.uint8)
        slots = zip(senders, torch.from_numpy(bits).float()[:, None, None], strict=True)
        samples.append(torch.cat([sender(own).flatten() for (sender, _), own in slots]).numpy())
    np.savez_compressed(HERE / "sent.npz", **sent)
    with tempfile.TemporaryDirectory() as scratch:
        prefixes = [sender.resource_grid.cyclic_prefix_length for sender, _ in senders]
        given = {"samples": np.stack(samples, 1), "prefixes": prefixes}
        scipy.io.savemat(source := f"{scratch}/sent.mat", given)
        script = f"load('{source}'); over_the_air"
        subprocess.run(["octave-cli", "--eval", script], cwd=HERE, check=True)


if __name__ == "__main__":
    main()
