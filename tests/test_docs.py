"""The README's and the docs' commands and snippets, and the notebooks, at a reduced size."""

import doctest
import re
import shlex
import shutil

import nbformat
import pytest
import scipy.io
import torch
import yaml
from conftest import QUICK, ROOT, with_defaults
from nbclient import NotebookClient
from support import sample

import unfolded_bp as ubp

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
# What starts servers, installs or other processes. Those that can be run here have their own tests.
ELSEWHERE = ("tensorboard", "pip ", "pytest", "torchrun", "trainer=ddp", "benchmarks/")
ON_SLOTS = {"link=pusch", "link=pilots"} | {
    f"experiment={name}" for name in ("nrx", "mdx", "umi_slots", "layered_joint", "layered_turbo")
}
SMALLER = {
    "evaluate": [
        "stop.max_bits=5e3",
        "convergence.vectors=0",
        "code.length=96",
        "code.iterations=1",
    ],
    "train": [*QUICK["train"], "training.steps=1", "training.validation_vectors=4"],
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "bash")], ids=lambda p: p.name)
def test_commands(page, command, tmp_path, monkeypatch):
    monkeypatch.setattr("unfolded_bp.channels.tr38901.Tr38901.most_drops", 1)
    monkeypatch.setattr("unfolded_bp.simulation.link._BATCH_EDGES", 2**16)
    monkeypatch.setattr("unfolded_bp.report.complexity._REPEATS", 1)
    monkeypatch.setattr("unfolded_bp.simulation.covariances._SLOTS", 2)
    monkeypatch.setattr("unfolded_bp.report.board._TRACED_VECTORS", 4)
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    shutil.copytree(ROOT / "tests" / "recording", tmp_path / "tests" / "recording")
    h = sample(16, 4, drops=10).drops.h.permute(2, 1, 0).numpy()
    for name in ("site.mat", "H_16x64_MIMO_CDL_A_ULA_test.mat"):
        scipy.io.savemat(tmp_path / name, {"H": h})
    lines = "".join(blocks(page, "bash")).replace("\\\n", "").splitlines()
    for place, line in enumerate(lines):
        if any(word in line for word in ELSEWHERE):
            continue
        words = shlex.split(line.replace("submitit_slurm", "basic").removeprefix("./run "), True)
        assert words[:2] in (["python", "evaluate.py"], ["python", "train.py"]), line
        name = words[1].removesuffix(".py")
        smaller = dict(each.split("=") for each in SMALLER[name])
        kept = [word for word in words[2:] if word.partition("=")[0] not in smaller]
        arguments = with_defaults(kept, [f"{key}={value}" for key, value in smaller.items()])
        arguments += ["complexity.users=[8]", "complexity.vectors_per_channel=2"] * (
            "experiment=fig3" in kept
        )
        if ON_SLOTS & set(kept):  # these links refuse a code's keys, or have no use for them
            arguments = [word for word in arguments if not word.startswith("code.")]
            arguments += ["link.prbs=1"] * ("link=pilots" not in kept)
            arguments += ["batch=1", "sweep.step=10"] * (name == "evaluate")
        is_drawn = "link=recorded" not in kept  # a recording refuses the keys of a simulation
        command(name, *(arguments if is_drawn else kept), out=f"out{place}", quick=is_drawn)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_snippets_and_links(page, tmp_path, monkeypatch, no_pictures):
    monkeypatch.chdir(tmp_path)
    exec("\n".join(blocks(page, "python")), {})
    for text in blocks(page, "yaml"):
        if page.name == "recordings.md":  # its command reads this file
            assert text == (ROOT / "tests" / "recording" / "pusch.yaml").read_text()
            continue
        load = ubp.load_receiver if "family: Detect" in text else ubp.load_detector
        assert load(yaml.safe_load(text)).layers
    for link in re.findall(r"\]\((?!http)([^)]+)\)", page.read_text()):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_every_public_name_and_key_is_documented():
    api = (ROOT / "docs" / "api.md").read_text()
    assert not [name for name in ubp.__all__ if f"`{name}" not in api or not getattr(ubp, name)]
    text = "".join(
        (ROOT / "docs" / f"{page}.md").read_text() for page in ("configuration", "channels")
    )
    files = {"": ROOT.glob("conf/*.yaml"), "channel.": ROOT.glob("conf/channel/*.yaml")}
    for path in ROOT.glob("conf/link/*.yaml"):
        keys = set(yaml.safe_load(path.read_text()).get("link", {})) - {"kind"}
        assert not [key for key in keys if f"`link.{key}`" not in text]
    for prefix, paths in files.items():
        for path in paths:
            for key, value in yaml.safe_load(path.read_text()).items():
                names = [f"{key}.{each}" for each in value] if isinstance(value, dict) else [key]
                if key not in ("defaults", "hydra", "kind"):
                    assert not [name for name in names if f"`{prefix}{name}`" not in text]


@pytest.mark.parametrize("path", sorted(ROOT.glob("notebooks/*.ipynb")), ids=lambda p: p.stem)
def test_notebooks_run_and_are_stored_with_their_pictures(path, tmp_path, monkeypatch):
    monkeypatch.setenv("NOTEBOOK_QUICK", "1")
    notebook = nbformat.read(path, as_version=4)
    assert "image/png" in path.read_text()
    NotebookClient(notebook, timeout=400, resources={"metadata": {"path": tmp_path}}).execute()


def test_benchmarks_import_and_their_plain_code_is_the_same_detector(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    import channel_files
    import ep_forms
    import frontier
    import limits
    import real_slots
    import receivers
    import search
    import slot_frontier
    import slot_sizes
    import slot_speed
    import speed

    assert channel_files.WRITERS and len(search.all_rows(None)) == 8
    assert len(receivers.parts()["wiener_beams"].layers) == 8
    for case in real_slots.cases(4).values():
        assert ubp.SlotLink(ubp.Rayleigh(4, 4), pusch=case.pusch).draw(1, 0).y.isfinite().all()
    assert list(slot_speed.cells()) == list(slot_frontier.TITLES)
    assert limits.vector_operations("mmse", 3, 3, 2) == 4 * (27 + 9 + 9)
    assert slot_sizes.slots(1, 2)[1].shape == (2, 1, 4, 14, 12)
    batch = ep_forms.LINK.draw(2, 6.0)
    assert torch.equal(ep_forms.complex_ep(False)(batch.y, batch.h, batch.n0) > 0, batch.bits)
    assert speed.training_jobs()  # it compares the two sides' LLRs
    assert frontier.count(ubp.load_detector("mmse"), 250).errors > 100


@pytest.mark.parametrize("name", ubp.__all__)
def test_each_public_name_has_an_example_that_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    names, runner = {"ubp": ubp, "torch": torch}, doctest.DocTestRunner()
    examples = doctest.DocTestFinder().find(getattr(ubp, name), name, globs=names)
    outcomes = [runner.run(each) for each in examples]
    assert outcomes[0].attempted
    assert not any(outcome.failed for outcome in outcomes)


def test_private_parts_of_numba_and_pytorch_are_reached_from_two_places():
    """The import rules hold Numba there; this holds other libraries' underscored names too."""
    package = ROOT / "unfolded_bp"
    sources = {path: path.read_text() for path in package.rglob("*.py")}
    everything = "".join(sources.values())
    ours = set(re.findall(r"(?:def |self\.|^ *)(_[a-zA-Z]\w*)", everything, re.MULTILINE))
    foreign = {
        (path.relative_to(package).as_posix(), name)
        for path, text in sources.items()
        for name in re.findall(r"[\w)\]]\.(_[a-zA-Z]\w*)", text)
        if name not in ours | {"_asdict", "_replace", "_fields"}
    }
    places = {re.sub(r"(?<=^kernels/vector)/.*", "", place) for place, _ in foreign}
    assert places == {"kernels/vector", "tools/internals.py"}, foreign
