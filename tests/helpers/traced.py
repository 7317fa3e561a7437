"""Compiles and exports every message-passing family. `test_conventions.py` runs this."""

import warnings

import torch
from support import FAMILIES, family_case, sample

warnings.simplefilter("ignore")
for name in FAMILIES:
    detector, arguments = family_case(name)
    expected = detector.trace(*arguments)[-1].llr
    torch.compiler.reset()
    compiled = torch.compile(detector, fullgraph=True, backend="eager")
    # PyTorch 2.7 refuses an axis that might be as long as the largest integer.
    drops, vectors = (torch.export.Dim(axis, min=2, max=2**62) for axis in ("drops", "vectors"))
    free = {0: drops, 1: vectors}, {0: drops}, {0: drops}
    other = sample(8, 4, detector.constellation.bits_per_symbol, drops=5, vectors=7)
    exported = torch.export.export(detector, (other.y, other.h, other.n0), dynamic_shapes=free)
    results = [compiled(*arguments), exported.module()(*arguments)]
    if name == "Gamp":
        with torch.no_grad():  # where a plain call takes the kernels
            results.append(compiled(*arguments))
    for found in results:
        torch.testing.assert_close(found, expected, rtol=3e-3, atol=3e-3)
    print(name)
