"""Detectors and samples that several test files use."""

import torch

import unfolded_bp as ubp
from unfolded_bp.detectors.description import learnable
from unfolded_bp.tools.presets import preset_names

PRESETS = [name for name in preset_names() if name != "bound"]
DETECTORS = [name for name in PRESETS if name != "oampnet2_kronecker"]
FUSED = [name for name in DETECTORS if name not in ("oampnet2", "gepnet", "amp", "zf")]


def preset(name, bits=2, **options):
    """gepnet's weights fit one modulation, and ml's full budget would take long on hard inputs."""
    changes = {
        "gepnet": {} if bits == 4 else {"pretrained": False, "stages": {"ep": {"layers": 3}}},
        "ml": {"stages": {"start": {"paths": 32}, "sphere": {"nodes": 4096}}},
    }
    return ubp.load_detector({"preset": name, **changes.get(name, {})}, bits, seed=0, **options)


def sample(antennas=16, users=10, bits=2, snr_db=4.0, drops=6, vectors=3, seed=0):
    link = ubp.Link(ubp.OneRing(antennas, users, 30), ubp.Constellation(bits), vectors)
    return link.draw(drops, snr_db, seed)


def stack(*stages, bits=2, **more):
    """A detector from (family, layers, options) triples."""
    entries = {f"s{k}": {"family": f, "layers": n, **o} for k, (f, n, o) in enumerate(stages)}
    return ubp.load_detector({"stages": entries, **more}, bits)


def scramble(detector, seed=0):
    """Move every scalar off its start, as training would, and make it trainable."""
    generator = torch.Generator().manual_seed(seed)
    for scalars in learnable(detector.stack).values():
        for scalar in scalars:
            scalar.learn()
            scalar.offset.data = 0.3 * torch.randn((), generator=generator)
    return detector


def double(*arguments):
    y, h, n0, *plan = arguments
    return y.to(torch.complex128), h.to(torch.complex128), n0.double(), *plan


FAMILIES = {
    "MmseBp": [("MmseBp", 2, {"damping": 0.2})],
    "MfGabp": [("MfGabp", 2, {"sets": 2})],
    "Gamp": [("MmseBp", 1, {"scope": "array"}), ("Gamp", 2, {})],
    "SpectralBp": [("SpectralBp", 2, {"damping": 0.2, "scope": "array"})],
    "Ep": [("Ep", 2, {"gain": 0.9, "floor": 0.1})],
    "OampNet2": [("OampNet2", 2, {})],
    "Amp": [("Amp", 2, {})],
    "Zf": [("Zf", 1, {})],
    "GepNet": [("GepNet", 2, {})],
}


def family_case(name):
    """A small trained detector of each message-passing family, and its arguments."""
    bits = 4 if name in ("MmseBp", "Gamp", "Ep", "GepNet") else 2
    fallback = "mmse" if name in ("Gamp", "SpectralBp") else None
    with torch.random.fork_rng():
        torch.manual_seed(0)
        detector = scramble(stack(*FAMILIES[name], bits=bits, fallback=fallback, calibration={}))
    batch = sample(8, 4, bits, drops=3, vectors=2)
    return detector, (batch.y, batch.h, batch.n0)


def assert_llrs_are_its_own(found, detector, y, h, n0, prior=None, *, rtol, atol):
    """Each vector's LLRs are those that `detector` gives, here or a rounding error away.

    Where two paths or choices tie, LLRs jump, and rounding decides to which side.
    """
    generator, is_matched = torch.Generator().manual_seed(0), torch.zeros(y.shape[:2], dtype=bool)
    for size in [0] + [1e-5] * 40:
        near = (
            each * (1 + size * torch.randn(each.shape, dtype=each.dtype, generator=generator))
            for each in (y, h)
        )
        expected = detector(*near, n0, prior=prior).float()
        is_matched |= torch.isclose(found, expected, rtol=rtol, atol=atol).flatten(2).all(2)
        if is_matched.all():
            return
    raise AssertionError(f"the LLRs of the vectors {(~is_matched).nonzero().tolist()} differ")
