"""The presets' names, and YAML as users save it. This file imports no PyTorch."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import yaml

from unfolded_bp.errors import UsageError
from unfolded_bp.tools.files import CONF, read_text

KINDS = ("detector", "receiver")


def preset_names(kind: str = "detector") -> list[str]:
    return sorted(path.stem for path in (CONF / kind).glob("*.yaml"))


def preset_file(name: Any, kind: str = "detector") -> Path | None:
    """The description of the preset that `name` spells, as in `EP` or `OAMP-Net2`."""
    found = [each for each in preset_names(kind) if spelling(each) == spelling(name)]
    return CONF / kind / f"{found[0]}.yaml" if found else None


def spelling(name: Any) -> str:
    """A name without its capitals, spaces, hyphens and underscores."""
    return re.sub(r"[\s_-]", "", str(name).lower())


class _Loader(yaml.SafeLoader):
    """Reads 1e-3 and 019 as numbers. YAML 1.1 would make them strings."""


_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?\d+\.?\d*[eE][-+]?\d+$"), list("-+0123456789")
)
_Loader.add_implicit_resolver("tag:yaml.org,2002:int", re.compile(r"0\d+$"), ["0"])


@contextmanager
def decimal_numbers() -> Iterator[None]:
    """YAML 1.1 reads 042 in base 8, and the range -2:10 in base 60. Hydra inherits this reader."""
    table = yaml.SafeLoader.yaml_constructors
    usual = {tag: table[tag] for tag in ("tag:yaml.org,2002:int", "tag:yaml.org,2002:float")}

    def construct(loader: Any, node: Any) -> Any:
        if node.tag.endswith("int") and node.value.lstrip("+-").isdigit():
            return int(node.value)
        return node.value if ":" in node.value else usual[node.tag](loader, node)

    table.update(dict.fromkeys(usual, construct))
    try:
        yield
    finally:
        table.update(usual)


def read_yaml(path: Path) -> dict[str, Any]:
    try:
        with decimal_numbers():
            content = yaml.load(read_text(path), _Loader)
    except yaml.YAMLError as error:
        raise UsageError(f"{path} is not valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(content, dict):
        raise UsageError(f"{path} is empty or is not a mapping of keys to values")
    return content
