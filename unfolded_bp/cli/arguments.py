"""From what users type to what Hydra's grammar takes."""

import hashlib
import os
import re
from itertools import pairwise
from pathlib import Path

from hydra.core.config_store import ConfigStore

from unfolded_bp.tools.files import CONF, read_text
from unfolded_bp.tools.presets import KINDS, preset_file, read_yaml

_FILES_OF_A_RECORDING = ("link.path", "link.pusch")
_PATH_KEYS = ("out", "weights", "reference", "channel.path", *_FILES_OF_A_RECORDING)
_FLAGS_WITH_VALUES = ("--config-dir", "-cd", "--config-path", "-cp", "--config-name", "-cn")
_PATH_LIST_KEYS = ("compare", "plot", "imports")


def flags_first(words: list[str]) -> list[str]:
    """Hydra takes its keys in one run, and Lightning appends some for the other ranks."""
    flags = [
        word.partition("=")[0] in (*_FLAGS_WITH_VALUES, "-m", "--multirun", "-r", "--run")
        or before in _FLAGS_WITH_VALUES
        for before, word in pairwise(["", *words])
    ]
    return [word for _, word in sorted(zip(flags, words, strict=True), key=lambda p: not p[0])]


def for_hydra(words: list[str], scratch: Path) -> list[str]:
    sweeping = bool({"-m", "--multirun"} & set(words))
    words = [part for word in words for part in re.split(r"(?<=^--config-dir)=", word)]
    folders = [Path(b) for a, b in pairwise(words) if a in ("--config-dir", "-cd")]
    readable = {str(folder): str(_in_utf8(folder, scratch)) for folder in folders}
    words = [readable.get(str(Path(word)), word) for word in words]
    words = [_rewritten(word, sweeping, folders) for word in _own_channel(words)]
    if "SLURM_JOB_ID" in os.environ and not any(word.startswith("out=") for word in words):
        # A requeued job must find its folder again, and no other command may.
        keys = " ".join(word for word in words if "=" in word and not word.startswith("hydra."))
        command = hashlib.sha256(keys.encode()).hexdigest()[:8]
        os.environ["UNFOLDED_BP_RUN"] = f"slurm_{os.environ['SLURM_JOB_ID']}_{command}"
    return words


def _rewritten(word: str, sweeping: bool, folders: list[Path]) -> str:
    key, _, value = word.partition("=")
    if not value or value == "null" or re.search(r"^['\"]|[{}]|[\[,]\s*['\"]", value):
        return word
    values = value.split(",") if sweeping else [value]
    if key in KINDS and not preset_file(value, key) and (Path(value) / "weights.json").exists():
        key = "weights"
    if key in KINDS:
        return f"{key}={','.join(_model(key, each, folders) for each in values)}"
    if key == "snr_db" and not sweeping and "," in value and not value.startswith(("[", "range")):
        return f"{key}=[{value.strip('()')}]"
    if re.fullmatch(r"\+*link\.\w+=[\d,\[\]]+", word) and key not in _FILES_OF_A_RECORDING:
        return f"{key}={re.sub(r'(?<![0-9])0+(?=[0-9])', '', value)}"  # to Hydra, 042 is text
    # Hydra rejects accents and brackets in a bare value; paths may have them.
    if key in _PATH_LIST_KEYS and not sweeping:
        items = value.removeprefix("[").removesuffix("]").split(",")
        return f"{key}=[{','.join(_quote(item.strip()) for item in items if item.strip())}]"
    return f"{key}={','.join(map(_quote, values))}" if key in _PATH_KEYS else word


def _model(kind: str, value: str, folders: list[Path]) -> str:
    if any((folder / kind / f"{value.removesuffix('.yaml')}.yaml").exists() for folder in folders):
        return value
    path = Path(value).expanduser()
    if path.suffix.lower() in (".yaml", ".yml") and (
        path.exists() or not preset_file(path.stem, kind)
    ):
        name = f"file_{hashlib.sha256(value.encode()).hexdigest()[:8]}"
        ConfigStore.instance().store(name, {"name": path.stem, **read_yaml(path)}, kind)
        return name
    return preset.stem if (preset := preset_file(value, kind)) else value


def _own_channel(words: list[str]) -> list[str]:
    """`channel.kind=Mine` leaves no key of the default channel, and takes any of its own."""
    keys = dict(word.partition("=")[::2] for word in words)
    if "channel.kind" not in keys or "channel" in keys:
        return words
    kind = keys["channel.kind"]
    if kind in (path.stem for path in (CONF / "channel").iterdir()):
        return [re.sub(r"^channel\.kind=", "channel=", word) for word in words]
    words = [re.sub(r"^channel\.(?!kind=)", "++channel.", word) for word in words]
    words.insert(words.index(f"channel.kind={kind}"), "channel=own")
    return words


def _in_utf8(folder: Path, scratch: Path) -> Path:
    """Hydra reads UTF-8 alone, and PowerShell writes UTF-16."""
    texts = {path: read_text(path).encode() for path in folder.rglob("*.yaml")}
    if all(text == path.read_bytes() for path, text in texts.items()):
        return folder
    for path, text in texts.items():
        (copy := scratch / path.relative_to(folder)).parent.mkdir(parents=True, exist_ok=True)
        copy.write_bytes(text)
    return scratch


def _quote(text: str) -> str:
    escaped = re.sub(r"(\\*)('|$)", lambda found: found[1] * 2 + "\\'" * len(found[2]), text)
    return f"'{escaped}'"
