"""The package, installed from a git URL by way of its wheel, and used from another folder."""

import os
import shutil
import subprocess
import sys

from conftest import NO_PICTURES, QUICK, ROOT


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
    url = f"git+{repository.as_uri()}"
    subprocess.run([sys.executable, "-m", "pip", "install", *options, url], check=True)
    before = set(site.rglob("*"))
    environment = {**os.environ, "PYTHONPATH": str(site), "PYTHONDONTWRITEBYTECODE": "1"}

    def run(*words):
        done = subprocess.run(words, cwd=tmp_path, env=environment, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout

    assert str(site) in run(
        sys.executable, "-c", "import unfolded_bp.tools.files as f; print(f.CONF)"
    )
    small = "channel=rayleigh", "system.users=8", NO_PICTURES  # no kernel: it would compile again
    run(site / "bin/unfolded-bp-train", *small, *QUICK["train"], "detector=oampnet2", "out=run")
    compared = "weights=run", "compare=[layered_search]", "backend=torch"
    printed = run(site / "bin/unfolded-bp-evaluate", *small, *QUICK["evaluate"], *compared)
    assert "oampnet2@run" in printed
    assert "layered_search" in printed
    assert set(site.rglob("*")) == before
