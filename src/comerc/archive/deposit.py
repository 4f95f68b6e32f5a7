"""A verified archive as one ZIP file, with the same bytes each time."""

import hashlib
import io
import json
import stat
import zipfile
from pathlib import Path

from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from comerc.archive.location import is_bundle
from comerc.archive.signing import sign
from comerc.archive.study import require_verified, verifier
from comerc.errors import CheckFailedError, InputError
from comerc_frozen.protocol import STUDY_ID

_UNIX = 3  # the ZIP format's number for the system whose file modes are stored


def _verified_files(root: Path) -> dict[str, bytes]:
    """The manifest's files, checked again as they are read, so that they are what was verified."""
    if is_bundle(root):
        raise InputError(
            "the installed copy holds the study, but not the whole archive. "
            "Run this inside a checkout or a deposit, or name one with --archive."
        )
    digest = require_verified(root).package_digest
    report = verifier().Report(root=str(root))
    files: dict[str, bytes] | None = verifier().check_files(root, report, ())
    if files is None or report.problems or report.package_digest != digest:
        raise CheckFailedError(f"{root}: changed during the export. Run the command again.")
    return files


def _checksums(files: dict[str, bytes]) -> bytes:
    lines = (f"{hashlib.sha256(files[path]).hexdigest()}  {path}\n" for path in sorted(files))
    return "".join(lines).encode()


def _bag(files: dict[str, bytes]) -> dict[str, bytes]:
    """A BagIt 1.0 bag (RFC 8493) with the archive as its payload. It states no date."""
    payload = {f"data/{path}": content for path, content in files.items()}
    root_seed = json.loads(files["analyses/primary.json"])["root_seed"]
    information = (
        f"External-Identifier: {STUDY_ID}\n"
        f"External-Description: A locked synthetic study of dose remapping, root seed {root_seed}\n"
        f"Payload-Oxum: {sum(map(len, payload.values()))}.{len(payload)}\n"
    )
    tags = {
        "bagit.txt": b"BagIt-Version: 1.0\nTag-File-Character-Encoding: UTF-8\n",
        "bag-info.txt": information.encode(),
        "manifest-sha256.txt": _checksums(payload),
    }
    return payload | tags | {"tagmanifest-sha256.txt": _checksums(tags)}


def deposit(root: Path, *, bagit: bool, key: Ed25519PrivateKey | None) -> bytes:
    """The ZIP file. With a key, it also holds that distributor's signature of the manifest."""
    files = _verified_files(root)
    if key is not None:
        signature = sign(files[verifier().MANIFEST], key, verifier().PACKAGE_NAMESPACE)
        files[verifier().DISTRIBUTOR_SIGNATURE] = signature
    buffer = io.BytesIO()
    # Not compressed, because the bytes of compressed data depend on the version of zlib.
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_STORED) as bundle:
        for path, content in sorted((_bag(files) if bagit else files).items()):
            entry = zipfile.ZipInfo(f"{STUDY_ID}/{path}", date_time=(2000, 1, 1, 0, 0, 0))
            entry.create_system, entry.external_attr = _UNIX, (stat.S_IFREG | 0o644) << 16
            bundle.writestr(entry, content)
    return buffer.getvalue()
