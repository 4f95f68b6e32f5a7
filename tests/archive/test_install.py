"""A wheel, and an install from a git URL, work with no checkout."""

import shutil
import sys

import pytest

from support import needs, run


def from_wheel(archive, tmp_path):
    result = run(
        sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=archive.root
    )
    assert result.returncode == 0, result.stderr
    return next(tmp_path.glob("*.whl"))


def from_git(archive, tmp_path):
    git = ["git", "-C", archive.root, "-c", "user.name=test", "-c", "user.email=test@example.org"]
    for step in (["init"], ["add", "."], ["commit", "--no-gpg-sign", "-m", "Test"]):
        assert run(*git, *step).returncode == 0
    return f"git+{archive.root.as_uri()}"


# The fast engine compiles anew at each path, so only one of the installs uses it.
@pytest.mark.parametrize(
    ("source", "engine"),
    [(from_wheel, "fast"), pytest.param(from_git, "frozen", marks=needs("git"))],
)
def test_an_installed_copy_verifies_and_recomputes(
    source, engine, archive, pristine, tmp_path, monkeypatch
):
    site = tmp_path / "site"
    pip = [
        sys.executable,
        "-m",
        "pip",
        "install",
        "--no-deps",
        "--no-index",
        "--no-build-isolation",
    ]
    installed = run(*pip, "--target", site, source(archive, tmp_path))
    assert installed.returncode == 0, installed.stderr
    shutil.rmtree(archive.root)
    monkeypatch.setenv("PYTHONPATH", str(site))
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "compiled"))  # not the user's own cache

    verified = run(site / "bin/comerc", "verify", pristine.root, cwd=tmp_path)
    assert (verified.returncode, "VERIFIED" in verified.stdout) == (0, True), verified.stderr
    above = run(site / "bin/comerc", "verify", cwd=pristine.root.parent)
    assert (above.returncode, above.stdout) == (2, "")
    options = ["--sample", 3, "--workers", 1, "--engine", engine]
    recomputed = run(site / "bin/comerc", "recompute", "new", *options, cwd=tmp_path)
    assert (recomputed.returncode, "3 of 3" in recomputed.stdout) == (0, True), recomputed.stderr
    assert str(site) in recomputed.stderr.splitlines()[0]
