"""The package, installed from a git URL by way of its wheel, and used from another folder."""

import os
import re
import shutil
import subprocess
import sys

from conftest import NO_PICTURES, QUICK, ROOT

import unfolded_bp as ubp


def test_an_install_trains_and_evaluates_without_writing_to_itself(tmp_path):
    site, repository = tmp_path / "site", tmp_path / "repository"
    for name in ("unfolded_bp", "conf"):
        shutil.copytree(ROOT / name, repository / name)
    for name in ("pyproject.toml", "README.md", "LICENSE", ".gitignore"):
        shutil.copy(ROOT / name, repository)
    author = "-c", "user.name=test", "-c", "user.email=test@example.org"
    for words in (["init", "-q"], ["add", "."], ["commit", "-qm", "all"]):
        subprocess.run(["git", *author, *words], cwd=repository, check=True)
    options = "--quiet", "--no-deps", "--no-build-isolation", "--no-index", f"--target={site}"
    (documented,) = re.findall(r'"(.* @ git\+.*)"', (ROOT / "docs/install.md").read_text())
    url = documented.replace("$PWD", str(repository))
    subprocess.run([sys.executable, "-m", "pip", "install", *options, url], check=True)
    before = set(site.rglob("*"))
    environment = {**os.environ, "PYTHONPATH": str(site), "PYTHONDONTWRITEBYTECODE": "1"}

    def run(*words, status=0):
        done = subprocess.run(words, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == status, done.stderr
        return done.stderr if status else done.stdout

    assert str(site) in run(
        sys.executable, "-c", "import unfolded_bp.tools.files as f; print(f.CONF)"
    )
    small = "channel=rayleigh", "system.users=8", NO_PICTURES  # no kernel: it would compile again
    run(site / "bin/unfolded-bp-train", *small, *QUICK["train"], "detector=oampnet2", "out=run")
    compared = "weights=run", "compare=[layered_search]", "backend=torch"
    printed = run(site / "bin/unfolded-bp-evaluate", *small, *QUICK["evaluate"], *compared)
    assert "oampnet2@run" in printed
    assert "layered_search" in printed

    (tmp_path / "no_sionna.py").write_text("import sys\nsys.modules['sionna'] = None")
    bare = site / "bin/unfolded-bp-evaluate", "imports=[no_sionna.py]", *QUICK["evaluate"]
    run(*bare, "detector=layered", "backend=torch", "out=paper")
    assert (tmp_path / "paper" / "ber.png").read_bytes().startswith(b"\x89PNG")
    (line,) = run(*bare, "link=pusch", status=1).splitlines()
    assert line.startswith("error: ") and "unfolded-bp[sionna]" in line
    assert (site / f"unfolded_bp-{ubp.__version__}.dist-info").is_dir()
    assert set(site.rglob("*")) == before


def test_run_checks_the_version_and_remakes_a_broken_environment(tmp_path):
    for name in ("run", "requirements.txt"):
        shutil.copy(ROOT / name, tmp_path)
    python = tmp_path / "python"  # stands in for Python, so that nothing is installed
    python.write_text(
        '#!/bin/sh\ncase "$1 $2" in\n-c*) exit "$TOO_OLD";;\n'
        '"-m venv") rm -rf "$4"; mkdir -p "$4/bin"; cp "$0" "$4/bin/python";;\nesac\n'
    )
    python.chmod(0o755)

    def run(too_old):
        environment = {**os.environ, "PYTHON": str(python), "TOO_OLD": too_old}
        return subprocess.run(
            [tmp_path / "run", "true"], env=environment, capture_output=True, text=True
        )

    assert "3.11 to 3.13" in run("1").stderr
    assert not (tmp_path / ".venv").exists()
    (tmp_path / ".venv" / "bin").mkdir(parents=True)
    shutil.copy(tmp_path / "requirements.txt", tmp_path / ".venv" / "installed.txt")
    assert run("0").returncode == 0
    assert (tmp_path / ".venv" / "bin" / "python").exists()
    assert not run("0").stderr
