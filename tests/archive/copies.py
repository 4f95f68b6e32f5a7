"""Copies of the archive, for tests that spoil it or run it."""

import json
import shutil

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from comerc.archive.seals import manifest_bytes, seal
from comerc.archive.signing import allowed_signers
from comerc.archive.study import verifier
from comerc_frozen.stable import json_bytes
from support import ROOT

MANIFEST = "MANIFESTS/SHA256_MANIFEST.json"


class Copy:
    """A copy of the archive to spoil, and the ways in which a forger could cover up."""

    def __init__(self, root):
        self.root = root

    def __truediv__(self, path):
        return self.root / path

    def edit_json(self, path, change):
        document = json.loads((self / path).read_bytes())
        change(document)
        (self / path).write_bytes(json_bytes(document))

    def files(self):
        return list(verifier().walk(self.root, verifier().Report(root="")))

    def rehash(self):
        (self / MANIFEST).write_bytes(manifest_bytes(self.root, self.files()))

    def reseal(self):
        key = Ed25519PrivateKey.generate()
        shutil.rmtree(self / "MANIFESTS/seals")
        (self / "MANIFESTS/seals").mkdir()
        (self / verifier().SIGNERS).write_bytes(allowed_signers(key))
        for phase in verifier().SEALS:
            seal(self.root, phase, key)
        self.rehash()

    def snapshot(self):
        return {path: path.stat().st_mtime_ns for path in self.root.rglob("*")}


def fresh_copy(root):
    """The working tree with a fresh manifest, so that the tests also pass between refreshes."""
    copy = Copy(root)
    for path in Copy(ROOT).files():
        (copy / path).parent.mkdir(parents=True, exist_ok=True)
        shutil.copyfile(ROOT / path, copy / path)
    copy.rehash()
    return copy
