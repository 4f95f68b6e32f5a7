"""Root seeds and case manifests.

The formal root seed is a digest of this source and the protocol. So the formal cases did not
exist until the science was final, and any edit here makes a different study.
"""

import hashlib
from collections.abc import Sequence
from importlib.resources import files

from comerc_frozen.protocol import FORMAT_VERSION, STUDY_ID, protocol_document
from comerc_frozen.seeds import derive_seed
from comerc_frozen.stable import Document, json_bytes


def formal_root_seed() -> str:
    """The digest of the protocol and this source. From the top of the archive, with stock tools.

    LC_ALL=C sh -c 'sha256sum MANIFESTS/protocol.json source_frozen/*/*.py | sha256sum'
    """
    contents = {"MANIFESTS/protocol.json": json_bytes(protocol_document())}
    for module in files("comerc_frozen").iterdir():
        if module.name.endswith(".py") and not module.name.startswith("."):
            contents[f"source_frozen/comerc_frozen/{module.name}"] = module.read_bytes()
    listing = "".join(
        f"{hashlib.sha256(contents[path]).hexdigest()}  {path}\n" for path in sorted(contents)
    )
    return hashlib.sha256(listing.encode()).hexdigest()


def informal_root_seed(number: int) -> str:
    """The root seed of a rehearsal, a test or a repeat. It is never the formal one."""
    return derive_seed("informal", str(number))


def case_manifest(name: str, root_seed: str, entries: Sequence[Document]) -> Document:
    """The content of one file in MANIFESTS/cases."""
    return {
        "format": "comerc-cases",
        "format_version": FORMAT_VERSION,
        "study_id": STUDY_ID,
        "root_seed": root_seed,
        "name": name,
        "cases": list(entries),
    }
