"""Our seals against the stock tools, and what the formal run and the manifest refuse."""

import json
import shutil
import sys

import pytest
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from comerc.archive.formal import lock, run_phase
from comerc.archive.records import store_record
from comerc.archive.seals import refresh_manifest
from comerc.archive.signing import load_key, sign
from comerc.archive.study import verifier
from comerc.errors import CheckFailedError, InputError
from comerc_frozen.lock import formal_root_seed
from comerc_frozen.protocol import protocol_document
from comerc_frozen.stable import json_bytes
from support import ROOT, needs, run

RECORD = "records/calibration/R001-C0001.json"


@needs("ssh-keygen", "sha256sum")
@pytest.mark.parametrize("seal", verifier().SEALS.values())
def test_stock_tools_accept_each_seal(seal):
    command = ["ssh-keygen", "-Y", "verify", "-f", verifier().SIGNERS, "-I", "study"]
    command += ["-n", "comerc-seal", "-s", f"{seal}.sig"]
    listing = (ROOT / seal).read_text()
    assert run(*command, cwd=ROOT, input=listing).returncode == 0
    assert run(*command, cwd=ROOT, input=listing + "\n").returncode != 0
    assert run("sha256sum", "-c", seal, cwd=ROOT).returncode == 0


@needs("ssh-keygen")
def test_our_signature_and_fingerprint_are_ssh_keygens(tmp_path):
    key, message = tmp_path / "key", tmp_path / "message"
    message.write_bytes(b"a message\n")
    run("ssh-keygen", "-t", "ed25519", "-N", "", "-f", key)
    run("ssh-keygen", "-Y", "sign", "-f", key, "-n", "comerc-seal", message)
    signature = sign(message.read_bytes(), load_key(key), "comerc-seal")
    assert signature == (tmp_path / "message.sig").read_bytes()
    signer = verifier().signer_of(message.read_bytes(), signature, "comerc-seal")
    assert signer in run("ssh-keygen", "-l", "-f", key).stdout.split()


@needs("sha256sum")
def test_the_root_seed_is_the_stock_digest_of_source_and_protocol():
    command = "export LC_ALL=C; sha256sum MANIFESTS/protocol.json source_frozen/*/*.py | sha256sum"
    assert run("sh", "-c", command, cwd=ROOT).stdout.split()[0] == formal_root_seed()
    assert (ROOT / "MANIFESTS/protocol.json").read_bytes() == json_bytes(protocol_document())


def test_the_frozen_package_alone_prints_an_archived_record(monkeypatch):
    monkeypatch.setenv("PYTHONPATH", str(ROOT / "source_frozen"))
    result = run(sys.executable, "-m", "comerc_frozen", "R001-C0001")
    assert result.stdout == (ROOT / RECORD).read_text()
    assert run(sys.executable, "-m", "comerc_frozen", "R001-C9999").returncode == 2


def test_a_record_is_validated_and_never_overwritten(tmp_path):
    content = (ROOT / RECORD).read_bytes()
    with pytest.raises(CheckFailedError, match="schema"):
        store_record(tmp_path, "R001-C0001", content.replace(b'"cells"', b'"cell"'))
    store_record(tmp_path, "R001-C0001", content)
    with pytest.raises(InputError, match="already exists"):
        store_record(tmp_path, "R001-C0001", content + b"\n")
    assert [path.read_bytes() for path in (tmp_path / RECORD).parent.iterdir()] == [content]


def test_the_manifest_takes_in_a_living_change_but_not_a_sealed_one(archive):
    manifest = archive / verifier().MANIFEST
    (archive / "README.md").write_text("new")
    refresh_manifest(archive.root)
    refreshed = manifest.read_bytes()
    assert json.loads(refreshed)["files"]["README.md"]["size"] == 3

    (archive / RECORD).write_text("{}")
    with pytest.raises(CheckFailedError, match="R001-C0001"):
        refresh_manifest(archive.root)
    assert manifest.read_bytes() == refreshed


@pytest.mark.parametrize("name", ["readme.md", "na\u00efve.txt"])
def test_the_manifest_refuses_names_that_do_not_travel(archive, name):
    (archive / name).write_text("")
    with pytest.raises(CheckFailedError, match="every system"):
        refresh_manifest(archive.root)


def test_the_formal_study_runs_once_and_in_order(archive):
    key = Ed25519PrivateKey.generate()
    with pytest.raises(InputError, match="runs once"):
        run_phase(archive.root, "primary", key, None, None)

    for name in ("2-calibration", "3-primary"):
        (archive / f"MANIFESTS/seals/{name}.sha256").unlink()
    with pytest.raises(CheckFailedError, match="2-calibration"):
        run_phase(archive.root, "primary", key, None, None)
    with pytest.raises(InputError, match="another key"):
        run_phase(archive.root, "calibration", key, None, None)

    shutil.rmtree(archive / "MANIFESTS/seals")
    with pytest.raises(InputError, match="before any result"):
        lock(archive.root, key)


def test_a_library_with_other_sobol_points_is_named_without_a_traceback():
    code = (
        "from comerc_frozen import seeds; real = seeds._sobol_points\n"
        "seeds._sobol_points = lambda *arguments: real(*arguments) / 2\n"
    )
    result = run(
        sys.executable, "-c", code + "from comerc.cli import main; main()", "case", "R001-P0001"
    )
    assert (result.returncode, result.stderr.startswith("Error: the installed SciPy")) == (2, True)
