"""Compiles and exports every message-passing family. `test_conventions.py` runs this."""

import warnings

import torch
from support import FAMILIES, family_case

warnings.simplefilter("ignore")
for name in FAMILIES:
    detector, arguments = family_case(name)
    expected = detector.trace(*arguments)[-1].llr
    torch.compiler.reset()
    compiled = torch.compile(detector, fullgraph=True, backend="eager")
    results = [compiled(*arguments), torch.export.export(detector, arguments).module()(*arguments)]
    if name == "Gamp":
        with torch.no_grad():  # where a plain call takes the kernels
            results.append(compiled(*arguments))
    for found in results:
        torch.testing.assert_close(found, expected, rtol=3e-3, atol=3e-3)
    print(name)
