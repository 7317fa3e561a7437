"""The processor that the kernels are compiled for. `NUMBA_CPU_NAME` may choose another."""

import numba
from llvmlite import binding as llvm

_config = numba.config
NAME = str(_config.CPU_NAME or llvm.get_host_cpu_name())
FEATURES = str(
    llvm.get_host_cpu_features().flatten() if _config.CPU_FEATURES is None else _config.CPU_FEATURES
)
# AVX-512 has room for 32 vectors of 16 floats; AVX2 and NEON for 8. Sums that do not fit are
# kept in memory, which halves a product's speed.
MANY_REGISTERS = "+avx512f" in FEATURES
