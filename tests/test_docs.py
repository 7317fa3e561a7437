"""The README's and the docs' commands and snippets, and the notebooks, at a reduced size."""

import doctest
import importlib
import re
import shlex
import shutil

import nbformat
import pytest
import torch
import yaml
from conftest import QUICK, ROOT, with_defaults
from nbclient import NotebookClient

import unfolded_bp as ubp
from unfolded_bp.simulation.measures.measure import Measure, all_measures

PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted(ROOT.glob("docs/**/*.md"))]
# What starts servers, installs or other processes. Those that can be run here have their own tests.
ELSEWHERE = ("tensorboard", "mkdocs", "pytest", ".ci/run", "torchrun", "trainer=ddp", "benchmarks/")
ON_SLOTS = {"link=pusch", "link=pilots"} | {
    f"experiment={name}"
    for name in ("nrx", "mdx", "harq", "umi_slots", "layered_joint", "layered_turbo")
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


def blocks(page):
    """Each block's language, the file that it quotes if any, and its text."""
    fence = r'^```(\w+)(?: title="([^"]+)")?\n(.*?)^```'
    return re.findall(fence, page.read_text(), re.MULTILINE | re.DOTALL)


def name_of(page):
    return page.relative_to(ROOT).as_posix()


def run_smaller(command, line, out):
    words = shlex.split(line.replace("submitit_slurm", "basic"), True)
    assert words[:3] in (["./run", "python", "evaluate.py"], ["./run", "python", "train.py"]), line
    name = words[2].removesuffix(".py")
    smaller = dict(each.split("=") for each in SMALLER[name])
    kept = [word for word in words[3:] if word.partition("=")[0] not in smaller]
    arguments = with_defaults(kept, [f"{key}={value}" for key, value in smaller.items()])
    if "experiment=fig3" in kept:
        arguments += ["complexity.users=[8]", "complexity.vectors_per_channel=2"]
    if ON_SLOTS & set(kept):  # these links refuse a code's keys, or have no use for them
        arguments = [word for word in arguments if not word.startswith("code.")]
        arguments += ["link.prbs=1"] * ("link=pilots" not in kept)
        arguments += ["batch=1", "sweep.step=10"] * (name == "evaluate")
    is_drawn = "link=recorded" not in kept  # a recording refuses the keys of a simulation
    command(name, *(arguments if is_drawn else kept), out=out, quick=is_drawn)


@pytest.mark.parametrize(
    "page", [each for each in PAGES if blocks(each) and each.name != "install.md"], ids=name_of
)
def test_a_pages_blocks_run_in_their_order(page, command, tmp_path, monkeypatch, no_pictures):
    """`test_install.py` installs. A file that a page quotes is run by the commands after it."""
    monkeypatch.setattr("unfolded_bp.channels.tr38901.Tr38901.most_drops", 1)
    monkeypatch.setattr("unfolded_bp.simulation.link._BATCH_EDGES", 2**16)
    monkeypatch.setattr("unfolded_bp.report.complexity._REPEATS", 1)
    monkeypatch.setattr("unfolded_bp.simulation.covariances._SLOTS", 2)
    monkeypatch.setattr("unfolded_bp.report.board._TRACED_VECTORS", 4)
    monkeypatch.setattr(Measure, "known", dict(all_measures()))  # a page may add one
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    shutil.copytree(ROOT / "tests" / "recording", tmp_path / "tests" / "recording")
    names = {}
    for number, (language, file, text) in enumerate(blocks(page)):
        if file:
            assert (ROOT / file).read_text().startswith(text), file
        elif language == "python":
            exec(text, names)
        elif language == "yaml":
            description = yaml.safe_load(text)
            load = ubp.load_receiver if "family: Detect" in text else ubp.load_detector
            layers = [stage.get("layers", 1) for stage in description["stages"].values()]
            assert len(load(description).layers) == sum(layers)
        elif language == "bash":
            for place, line in enumerate(text.replace("\\\n", "").splitlines()):
                if not any(word in line for word in ELSEWHERE):
                    run_smaller(command, line, f"out{number}_{place}")


@pytest.mark.parametrize("page", PAGES, ids=name_of)
def test_links_and_the_files_that_a_page_names_exist(page):
    text = page.read_text()
    for link in re.findall(r"\]\((?!http)([^)]+)\)", text):
        file, _, anchor = link.partition("#")
        target = page.parent / file if file else page
        assert target.exists(), link
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]
    package = ROOT / "unfolded_bp"
    for path in re.findall(r"(?<![\w/.])(?:[a-z_]+/)+\w+\.py\b", text):
        assert any((root / path).exists() for root in (ROOT, package, package / "kernels")), path


def test_the_architecture_names_every_package():
    text = (ROOT / "docs" / "architecture.md").read_text()
    packages = {path.parent.name for path in ROOT.glob("unfolded_bp/**/*/__init__.py")}
    assert not [name for name in packages if f"{name}/`" not in text]


def test_every_public_name_is_in_the_api_and_among_the_docstrings():
    api, docstrings = ((ROOT / "docs" / f"{page}.md").read_text() for page in ("api", "docstrings"))
    assert not [name for name in ubp.__all__ if not re.search(rf"`(ubp\.)?{name}\b", api)]
    homes = {f"{getattr(ubp, name).__module__}.{name}" for name in ubp.__all__}
    assert set(re.findall(r"^::: (\S+)", docstrings, re.MULTILINE)) == homes


def test_every_key_is_documented():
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


@pytest.fixture
def benchmark(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "benchmarks")
    return importlib.import_module


@pytest.mark.parametrize("name", sorted(path.stem for path in ROOT.glob("benchmarks/*.py")))
def test_a_benchmark_finds_what_it_imports(benchmark, name):
    assert benchmark(name).__file__ == str(ROOT / "benchmarks" / f"{name}.py")


def test_the_benchmarks_settings_still_build(benchmark):
    assert len(benchmark("search").all_rows(None)) == 8
    assert len(benchmark("receivers").parts()["wiener_beams"].layers) == 11
    for case in benchmark("real_slots").cases(4).values():
        assert ubp.SlotLink(ubp.Rayleigh(4, 4), pusch=case.pusch).draw(1, 0).y.isfinite().all()
    assert list(benchmark("slot_speed").cells()) == list(benchmark("slot_frontier").TITLES)
    assert benchmark("slot_sizes").slots(1, 2)[1].shape == (2, 1, 4, 14, 12)


def test_the_benchmarks_count_operations_and_errors_rightly(benchmark):
    assert benchmark("limits").vector_operations("mmse", 3, 3, 2) == 4 * (27 + 9 + 9)
    frontier = benchmark("frontier")
    batch = frontier.LINK.draw(frontier.BATCH, frontier.SNR_DB)
    wrong = (ubp.load_detector("mmse")(batch.y, batch.h, batch.n0) > 0) != batch.bits
    assert frontier.count(ubp.load_detector("mmse"), frontier.BATCH).errors == wrong.sum() > 100


def test_the_benchmarks_complex_ep_detects_an_easy_link_without_error(benchmark):
    forms = benchmark("ep_forms")
    batch = forms.LINK.draw(2, 6.0)
    assert torch.equal(forms.complex_ep(False)(batch.y, batch.h, batch.n0) > 0, batch.bits)


def test_the_benchmarks_plain_code_is_the_papers_detector(benchmark):
    batch, detector = (
        ubp.Link(ubp.OneRing(64, 48), 2, 4).draw(8, -3.0),
        ubp.load_detector("layered"),
    )
    found = benchmark("plain_layered").PlainLayered()(*batch.arguments(detector))
    expected = detector.trace(*batch.arguments(detector))[-1].llr
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-2)
    assert "step, plain complex code" in benchmark("speed").training_jobs()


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
