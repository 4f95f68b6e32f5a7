import json
import shutil

import pytest

from comerc.archive.analyses import all_analyses
from comerc.archive.records import load_records
from comerc.archive.seals import manifest_bytes
from comerc.archive.study import verifier
from comerc_frozen.lock import formal_root_seed
from support import ROOT


@pytest.fixture(scope="session")
def records():
    return load_records(ROOT, validated=True)


@pytest.fixture(scope="session")
def analyses(records):
    return all_analyses(records, formal_root_seed())


@pytest.fixture(scope="session")
def multiplier(analyses):
    return json.loads(analyses["analyses/calibration.json"])["multiplier"]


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
