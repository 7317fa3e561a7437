"""Access to the optional dependency."""

import importlib
from types import ModuleType

from unfolded_bp.errors import UsageError


def sionna(module: str, purpose: str) -> ModuleType:
    """Import `sionna.<module>`, or say what `purpose` needs installed."""
    try:
        return importlib.import_module(f"sionna.{module}")
    except ModuleNotFoundError:
        raise UsageError(f"{purpose} needs Sionna: pip install 'sionna-no-rt>=2.2,<3'") from None
