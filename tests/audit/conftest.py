import shutil

import pytest

from comerc.archive.seals import manifest_bytes
from comerc.archive.study import verifier
from support import ROOT


@pytest.fixture(scope="session")
def copy_study():
    """Copies the study without tools or docs, as a wheel has it, under a manifest of its own."""

    def copy(root, before_hashing=lambda root: None):
        for name in ("MANIFESTS", "analyses", "records", "source_frozen"):
            shutil.copytree(ROOT / name, root / name, copy_function=shutil.copyfile)
        for signature in root.glob("MANIFESTS/*.sig"):
            signature.unlink()
        before_hashing(root)
        files = list(verifier().walk(root, verifier().Report(root="")))
        (root / verifier().MANIFEST).write_bytes(manifest_bytes(root, files))
        return root

    return copy
