"""How much of each kernel's floating-point arithmetic is in vector instructions (x86 only)."""

import re
from collections.abc import Callable

import numba

from unfolded_bp.kernels import ep, gamp, mf_gabp, mmse_bp
from unfolded_bp.kernels.problem import STAGE_SIGNATURE
from unfolded_bp.kernels.vector.runtime import KERNEL_OPTIONS

KERNELS: dict[str, Callable[..., int]] = {
    "MMSE-BP, groups": mmse_bp.run_groups,
    "MMSE-BP, array": mmse_bp.run_array,
    "MF-GaBP": mf_gabp.run,
    "variance tracking": gamp.run,
    "EP": ep.run,
}


def multiply_adds(function: Callable[..., int]) -> dict[str, int]:
    """Fused multiply-adds in the assembly, by register. Cached code has none, so this compiles."""
    compiled = numba.njit(STAGE_SIGNATURE, **KERNEL_OPTIONS)(function)
    assembly = compiled.inspect_asm(compiled.signatures[0])
    counts = {
        register: len(re.findall(rf"vfn?m(?:add|sub)\d+ps.*%{register}", assembly))
        for register in ("zmm", "ymm", "xmm")
    }
    return {**counts, "scalar": len(re.findall(r"vfn?m(?:add|sub)\d+s[sd]", assembly))}
