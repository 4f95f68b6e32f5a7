"""Tell the files of an earlier result from the user's own, which are never removed or replaced.

A file belongs to a result only if the folder's certificate lists it, and it still has the digest
that is listed. No certificate lists the report, because the report shows the certificate, and the
certificate's bytes must not depend on how figures are drawn. A report instead ends with a line that
holds a digest of its own content and of that certificate.
"""

import hashlib
import json
import os
import stat
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from comerc_frozen.stable import Document, document_sha256

CERTIFICATE = "certificate.json"
REPORT = "report.html"
REMAP_FORMAT = "comerc-remap-certificate"
SUM_FORMAT = "comerc-accumulation-certificate"

_MAX_BYTES = 2**30  # of a certificate or a report
_LAST_LINE_START = b"<!-- SHA-256 of the page above and of its certificate: "
_RELEASES_WITHOUT_LAST_LINE = ("1.0.0", "1.1.0")


def read_certificate(folder: Path) -> Document | None:
    """Return the certificate of the result in a folder, or None if it holds none."""
    try:
        document = json.loads(_small_file(folder / CERTIFICATE) or b"")
        json.dumps(document, allow_nan=False)  # refuses what no certificate holds, such as NaN
    except (ValueError, RecursionError):
        return None
    is_certificate = (
        isinstance(document, dict)
        and document.get("format") in (REMAP_FORMAT, SUM_FORMAT)
        and isinstance(document.get("outputs"), dict)  # which only a saved one has
    )
    return document if is_certificate else None


def result_files(folder: Path, certificate: Document) -> list[str]:
    """Return the names of the files in a folder that belong to its certificate, itself included."""
    present = {path.name for path in folder.iterdir()}
    listed = {name: sha256 for name, sha256 in certificate["outputs"].items() if name in present}
    with ThreadPoolExecutor(2) as pool:
        found = pool.map(_file_sha256, [folder / name for name in listed])
        has_report = _is_report_of(_small_file(folder / REPORT) or b"", certificate)
    names = [name for name, own in zip(listed, found, strict=True) if own and own == listed[name]]
    if has_report:
        names.append(REPORT)
    return [*names, CERTIFICATE]


def marked_report(page: bytes, certificate: Document) -> bytes:
    """Return a report with the last line that ties it to its certificate."""
    return page + _LAST_LINE_START + _last_line_end(page, certificate)


def _last_line_end(page: bytes, certificate: Document) -> bytes:
    digest = hashlib.sha256(page)
    digest.update(document_sha256(certificate).encode())
    return digest.hexdigest().encode() + b" -->\n"


def _is_report_of(content: bytes, certificate: Document) -> bool:
    page, last_line_start, last_line_end = content.rpartition(_LAST_LINE_START)
    if last_line_start:
        return last_line_end == _last_line_end(page, certificate)
    return _is_early_report_of(content, certificate)


def _is_early_report_of(content: bytes, certificate: Document) -> bool:
    """Recognise the report of a release that did not mark them, by what that release wrote.

    Its title gives the action, its footer the version, and its last table the inputs' digests.
    """
    version = certificate.get("comerc_version")
    if version not in _RELEASES_WITHOUT_LAST_LINE:
        return False
    try:
        is_sum = certificate["format"] == SUM_FORMAT
        subject = "summed dose" if is_sum else "dose"
        action = "released" if certificate["action"] == "release" else "withheld"
        cases = [part["certificate"] for part in certificate["parts"]] if is_sum else [certificate]
        digests = [read["sha256"] for case in cases if case for read in case["inputs"].values()]
    except (AttributeError, KeyError, TypeError):
        return False
    expected = [
        f"<title>CoMERC: {subject} {action}</title>",
        *(f"<code>{digest}</code>" for digest in digests),
    ]
    ending = (
        f"<footer>CoMERC {version}. Research software: not validated for clinical use.</footer>\n"
        "</body>\n</html>"
    )
    text = content.decode(errors="replace")
    return text.rstrip().endswith(ending) and all(words in text for words in expected)


def _is_regular_file(path: Path) -> bool:
    """A result holds no link, so a link is the user's whatever it leads to."""
    return stat.S_ISREG(os.lstat(path).st_mode)


def _small_file(path: Path) -> bytes | None:
    try:
        is_usable = _is_regular_file(path) and path.stat().st_size <= _MAX_BYTES
        return path.read_bytes() if is_usable else None
    except OSError:
        return None


def _file_sha256(path: Path) -> str:
    """Return the digest of a regular file, or an empty text for anything else."""
    try:
        if not _is_regular_file(path):
            return ""
        with path.open("rb") as stream:
            return hashlib.file_digest(stream, "sha256").hexdigest()
    except OSError:
        return ""
