"""`channel.inspect=true`: what a file holds and how it would be read, without simulating."""

from pathlib import Path

import torch

from unfolded_bp.beams import dft
from unfolded_bp.channels.file import ChannelFile
from unfolded_bp.channels.stored.archive import files_of
from unfolded_bp.channels.stored.readers import arrays_in
from unfolded_bp.channels.stored.variables import listing
from unfolded_bp.experiments.settings import Settings, source_from
from unfolded_bp.planes import power
from unfolded_bp.report.channel_figure import channel_figure
from unfolded_bp.report.style import save

_LISTED, _DROPS = 20, 200


def inspect_file(settings: Settings, out: Path) -> None:
    first = files_of(Path(str(settings["channel"]["path"])).expanduser())[0]
    print(f"{first} holds {listing(arrays_in(first), _LISTED)}.", flush=True)
    source = source_from(settings, "test")
    assert isinstance(source, ChannelFile)
    print(
        *source.notes, f"A drop has {source.antennas} antennas and {source.users} users.", sep="\n"
    )
    h = source.channels(_DROPS, torch.Generator().manual_seed(0))
    # Beside the folder: a file in it would make it unfit for a later run.
    stem = out.with_name(f"{out.name}_channels")
    stem.parent.mkdir(parents=True, exist_ok=True)
    gains = source.samples.gains
    save(channel_figure(source.label, gains[gains > 0], power(dft(h, -2)).numpy()), stem)
    print(f"Users' gains and beam powers are drawn in {stem}.png")
