"""Slots and receivers that several test files use. None needs Sionna."""

import math

import torch

import unfolded_bp as ubp

EP = {"stages": {"ep": {"family": "Ep", "layers": 2, "damping": 0.5}}}


def receiver_of(*stages, detector="mmse", **more):
    """A receiver from (family, options) pairs, with a detector at its end."""
    entries = {f"s{k}": {"family": family, **options} for k, (family, options) in enumerate(stages)}
    entries["last"] = {"family": "Detect", "detector": detector}
    return ubp.load_receiver({"stages": entries, **more}, seed=0)


def comb_layout(streams=2, subcarriers=24, bits=2, spacing_khz=30):
    """Two combs in symbols 2 and 11, each shared by up to two streams through a cover code."""
    pilots = torch.zeros(14, subcarriers, streams, dtype=torch.complex64)
    for m in range(streams):
        places = torch.arange(m % 2, subcarriers, 2)
        for symbol in (2, 11):
            pilots[symbol, places, m] = (1 + 1j) * (-1.0) ** (m // 2 * (places // 2))
    is_data = ~pilots.any(-1).any(-1, keepdim=True).expand(14, subcarriers)
    return ubp.SlotLayout(pilots, is_data, bits, spacing_khz)


def tones(layout, delays_us, shifts_hz):
    """`[S, F, paths]`: what paths with these delays and Doppler shifts are in each element."""
    (symbols, subcarriers, _), spacing = layout.pilots.shape, 1e3 * layout.subcarrier_spacing_khz
    seconds = torch.arange(symbols).double()[:, None, None] * 15 / 14 / spacing
    hertz = torch.arange(subcarriers).double()[:, None] * spacing
    return torch.exp(2j * math.pi * (seconds * shifts_hz - hertz * 1e-6 * delays_us))


def send(layout, snr_db, antennas=4, slots=3, delays_us=(0, 0.3), shifts_hz=(20, -60), seed=0):
    """y, h, n0 and the bits on the grid, over paths that fade on their own at each antenna."""
    draw = {"generator": torch.Generator().manual_seed(seed)}
    paths = tones(layout, torch.tensor(delays_us), torch.tensor(shifts_hz)).cfloat()
    shape = slots, antennas, layout.pilots.shape[-1], paths.shape[-1]
    gains = torch.randn(shape, dtype=torch.complex64, **draw) / shape[-1] ** 0.5
    h = torch.einsum("sfp,dnmp->dsfnm", paths, gains)
    bits = torch.rand(slots, *layout.pilots.shape, layout.bits_per_symbol, **draw) < 0.5
    x = layout.pilots + layout.is_data * layout.constellation.modulate(bits)
    y, n0 = (h * x[..., None, :]).sum(-1), 10 ** (-snr_db / 10)
    return y + n0**0.5 * torch.randn(y.shape, dtype=y.dtype, **draw), h, n0, bits


def gaussian(*shape, seed=1):
    return torch.randn(shape, dtype=torch.cfloat, generator=torch.Generator().manual_seed(seed))


def jammer(layout, y, power, shift_hz=0.0):
    """One source of noise, whose direction changes over the band, and with `shift_hz` in time."""
    paths = tones(layout, torch.tensor([0.0, 0.2]), torch.tensor([0.0, shift_hz])).cfloat()
    h = torch.einsum("sfp,dnp->dsfn", paths, gaussian(len(y), y.shape[-1], 2) / 2**0.5)
    return power**0.5 * h * gaussian(*y.shape[:3], 1, seed=2)


def bit_errors(llr, bits, layout):
    return int((((llr > 0) != bits) & layout.is_data[..., None]).sum())


def mse(estimate, h):
    return float((estimate.detach() - h).abs().square().mean())
