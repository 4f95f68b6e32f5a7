"""Put a result's files in their folder, so that a dose never lies there without its certificate."""

import hashlib
import os
import secrets
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from comerc.errors import InputError, refusal
from comerc.files import PARTIAL_SUFFIX, require_writable_folder, write_atomically
from comerc.formats.images import EXTENSIONS
from comerc.remapping import ownership
from comerc.remapping.ownership import CERTIFICATE, REPORT
from comerc.remapping.reservation import reserved
from comerc_frozen.stable import Document

__all__ = [
    "CERTIFICATE",
    "DOSE_STEMS",
    "REPORT",
    "STEMS",
    "PlannedResult",
    "check_folder",
    "holds_abstention",
    "image_name",
    "publishing",
]

# The stems of the images that may be written beside the dose, in the order of their listing.
STEMS = ("mass", "eligible", "bound", "folded", "eqd2", "eqd2_bound", "alpha_beta")
DOSE_STEMS = ("dose", "eqd2")


@dataclass(frozen=True, kw_only=True)
class PlannedResult:
    """The files that a run will write if it releases a dose, as known before its long part.

    Attributes:
        inputs: The files that the run reads, which it must not replace.
        file_format: The format of the images, unless the user chooses another.
        stems: The stems of the images' names, such as ``dose`` and ``bound``.
        tables: The names of the other files, but for the certificate and the report.
    """

    inputs: Sequence[Path]
    file_format: str
    stems: Sequence[str]
    tables: Sequence[str]

    def check_destination(
        self, out: Path, *, file_format: str | None, overwrite: bool, report: bool
    ) -> None:
        """Refuse a folder in which these files cannot be written without losing another."""
        names = [image_name(stem, file_format or self.file_format) for stem in self.stems]
        names += [*self.tables, CERTIFICATE]
        if report:
            names.append(REPORT)
        _check_names(out, names, overwrite=overwrite, inputs=self.inputs)


def image_name(stem: str, file_format: str) -> str:
    """Return the name of an image's file. DICOM holds only doses, so other images are then MHA."""
    if file_format != "dicom":
        return stem + EXTENSIONS[file_format]
    return stem + (".dcm" if stem in DOSE_STEMS else EXTENSIONS["mha"])


def holds_abstention(out: Path) -> bool:
    """Return whether a folder holds a sum that abstained, which is meant to be run again."""
    earlier = ownership.read_certificate(out) or {}
    return earlier.get("format") == ownership.SUM_FORMAT and earlier.get("action") == "abstain"


def check_folder(out: Path, *, overwrite: bool) -> Document | None:
    """Check that a folder can take some result, and return the certificate of the one it holds.

    This is quick, since no file is hashed.

    Raises:
        InputError: The folder cannot be written, or a file of the user's has the certificate's
            name, or the folder holds a result and ``overwrite`` is not set.
    """
    require_writable_folder(out, "out")
    certificate = ownership.read_certificate(out)
    if certificate is None and os.path.lexists(out / CERTIFICATE):
        raise _users_file(out / CERTIFICATE, was_listed=False)
    if certificate and not overwrite:
        raise refusal(
            "result_in_the_way",
            "{file}: it already holds a result, which was left as it is. Give another "
            "{option.out}, or {option.overwrite} to replace it.",
            file=out,
        )
    return certificate


def _check_names(
    out: Path, names: Iterable[str], *, overwrite: bool, inputs: Iterable[Path]
) -> list[str]:
    """Check that files with these names can be written in a folder without losing another.

    Return the names of the files of the earlier result there, which the new one would remove.

    Raises:
        InputError: ``check_folder`` refuses, or an input or a file of the user's is in the way.
    """
    certificate = check_folder(out, overwrite=overwrite)
    earlier = ownership.result_files(out, certificate) if certificate else []
    in_the_way = [name for name in names if name not in earlier and os.path.lexists(out / name)]
    sources = {os.path.realpath(path) for path in set(inputs)}
    for name in (*earlier, *in_the_way):
        if os.path.realpath(out / name) in sources:
            raise refusal(
                "input_in_the_way",
                "{file}: it is an input, and would be replaced. Give another {option.out}.",
                file=out / name,
            )
    if in_the_way:
        was_listed = certificate is not None and in_the_way[0] in certificate["outputs"]
        raise _users_file(out / in_the_way[0], was_listed=was_listed)
    return earlier


@contextmanager
def publishing(
    out: Path, *, overwrite: bool, inputs: Sequence[Path] = ()
) -> Iterator[Callable[[str, bytes], str]]:
    """Yield a function that takes a file's name and content in any thread, and returns its SHA-256.

    The files are first written to a folder of their own. After the block they take the place of
    every file of an earlier result. The old dose goes first, the certificate is swapped, and the
    new dose arrives last. So wherever a kill stops this, each file that is left is one that the
    certificate beside it accounts for.
    """
    staging = out / f".{secrets.token_hex(8)}{PARTIAL_SUFFIX}"
    names = []

    def write(name: str, content: bytes) -> str:
        write_atomically(staging / name, content)
        names.append(name)
        return hashlib.sha256(content).hexdigest()

    with reserved(out):
        with _refusing_failure(out):
            staging.mkdir()  # fails if it exists, so that only a folder made here is ever removed
        try:
            yield write
            with _refusing_failure(out):
                names.sort(key=_order_of_arrival)
                # This comes last, since the user may put a file in the way at any time.
                earlier = _check_names(out, names, overwrite=overwrite, inputs=inputs)
                for name in sorted(earlier, key=_order_of_arrival, reverse=True):
                    if name != CERTIFICATE:
                        (out / name).unlink(missing_ok=True)
                for name in names:
                    (staging / name).replace(out / name)
        finally:
            shutil.rmtree(staging, ignore_errors=True)


@contextmanager
def _refusing_failure(out: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise refusal(
            "result_not_writable",
            "{file}: the result cannot be written ({cause}). Give another {option.out}.",
            file=out,
            cause=error.strerror,
        ) from error


def _order_of_arrival(name: str) -> tuple[bool, bool, str]:
    return name != CERTIFICATE, name.startswith("dose."), name


def _users_file(path: Path, *, was_listed: bool) -> InputError:
    if was_listed:
        return refusal(
            "changed_file_in_the_way",
            "{file}: it has been changed since CoMERC wrote it, so it is never replaced. Move it, "
            "or give another {option.out}.",
            file=path,
        )
    return refusal(
        "users_file_in_the_way",
        "{file}: it already exists and is no part of a CoMERC result, so it is never replaced. "
        "Move it, or give another {option.out}.",
        file=path,
    )
