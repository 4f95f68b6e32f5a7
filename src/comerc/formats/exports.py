"""The files of an export: a folder with its subfolders, or a ZIP.

A file in a ZIP is named as if the ZIP were a folder: ``export.zip/RTDOSE/RD.dcm``. It is read in
place, and unpacked only for a reader that needs a real file.
"""

import os
import shutil
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from functools import lru_cache
from pathlib import Path, PurePosixPath
from typing import IO, TYPE_CHECKING, NamedTuple

from comerc.errors import InputError

if TYPE_CHECKING:
    from zipfile import ZipFile, ZipInfo

MAX_FILES = 50_000
MAX_FILE_BYTES = 2_000_000_000  # unpacked; these two limits hold for a ZIP
MAX_TOTAL_BYTES = 10_000_000_000
_UNPACK = "Unpack the files that are needed, and give their folder."


class File(NamedTuple):
    """A file of an export. It compares equal for as long as it is unchanged."""

    path: Path  # as the user would name it
    size: int
    stamp: int  # its time of change, or in a ZIP its CRC
    archive: Path | None = None


class TooManyFilesError(InputError):
    """A folder's subfolders are past the limit, though its own files may not be."""


def _is_zip(path: Path) -> bool:
    if not os.path.isfile(path):  # noqa: PTH113 - never raises
        return False
    try:
        with path.open("rb") as stream:
            return stream.read(4) in (b"PK\x03\x04", b"PK\x05\x06")
    except OSError:
        return False  # the reader will say why


def archive_of(path: Path) -> Path | None:
    """The ZIP that this path is, or lies in."""
    nearest = next((one for one in (path, *path.parents) if os.path.lexists(one)), path)
    return nearest if _is_zip(nearest) else None


def is_export(source: object) -> bool:
    """Whether an option's value is a folder, a ZIP or something in a ZIP."""
    if not isinstance(source, str | os.PathLike):
        return False
    return os.path.isdir(source) or archive_of(Path(source)) is not None  # noqa: PTH112


def files_under(path: Path, *, deep: bool = True) -> list[File]:
    """The file itself, or the files of a folder or a ZIP, in the order of their names."""
    if archive := archive_of(path):
        depth = len(path.parts)
        files = [
            File(name, member.file_size, member.CRC, archive)
            for name, member in _members(archive).items()
            if name.parts[:depth] == path.parts
        ]
        if not files and path != archive:
            raise InputError(
                f"{path}: there is no such file or folder in the ZIP. "
                f"'comerc inspect {archive}' lists what it holds."
            )
    else:
        try:
            files = _walk(path, deep) if path.is_dir() else [_on_disk(path)]
        except OSError as error:
            raise InputError(
                f"{error.filename or path}: cannot be opened ({error.strerror}). "
                "Check the path and its permissions."
            ) from error
    return sorted(files, key=lambda file: file.path)


def _on_disk(path: Path) -> File:
    status = path.stat()
    return File(path, status.st_size, max(status.st_mtime_ns, status.st_ctime_ns))


def _walk(root: Path, deep: bool) -> list[File]:
    """Links are followed, each folder once. Hidden subfolders and our own results are left out."""
    files: list[File] = []
    waiting, seen = [root], {root.resolve()}
    for folder in waiting:
        for path in sorted(folder.iterdir()):
            if os.path.isfile(path):  # noqa: PTH113
                files.append(_on_disk(path))
            elif deep and _is_searched(path) and path.resolve() not in seen:
                seen.add(path.resolve())
                waiting.append(path)
            if len(files) + len(waiting) > MAX_FILES + 1:
                raise TooManyFilesError(
                    f"{root}: it is past the limit of {MAX_FILES:,} files and folders for an "
                    "export. Give the folder of one patient."
                )
    return files


def _is_searched(path: Path) -> bool:
    if path.name.startswith(".") or not (path.is_dir() and os.access(path, os.R_OK | os.X_OK)):
        return False
    return not ((path / "certificate.json").exists() and any(path.glob("eligible.*")))


@contextmanager
def _unzipping(name: Path) -> Iterator[None]:
    import lzma
    import zipfile
    import zlib

    try:
        yield
    except NotImplementedError as error:
        raise InputError(f"{name}: its kind of compression is not read. {_UNPACK}") from error
    except (zipfile.error, zlib.error, lzma.LZMAError, EOFError, UnicodeDecodeError) as error:
        raise InputError(f"{name}: the ZIP is damaged or cut short. Copy it again.") from error


def _members(archive: Path) -> Mapping[Path, "ZipInfo"]:
    return _listing(_on_disk(archive), archive.absolute())


@lru_cache(maxsize=4)
def _listing(archive: File, _: Path) -> Mapping[Path, "ZipInfo"]:
    """Refuse from the ZIP's own listing. ``zipfile`` never unpacks more than that says."""
    from zipfile import ZipFile

    with _unzipping(archive.path), ZipFile(archive.path) as opened:
        listed = opened.infolist()
    sizes = [member.file_size for member in listed]
    for found, limit, what in (
        (len(listed), MAX_FILES, "files and folders"),
        (max(sizes, default=0), MAX_FILE_BYTES, "unpacked bytes in one file"),
        (sum(sizes), MAX_TOTAL_BYTES, "unpacked bytes"),
    ):
        if found > limit:
            raise InputError(
                f"{archive.path}: it holds {found:,} {what}, past the limit of {limit:,} for a "
                f"ZIP. {_UNPACK}"
            )
    members: dict[Path, ZipInfo] = {}
    for member in listed:
        name = member.filename.replace("\\", "/")
        parts = PurePosixPath(name.lstrip("/")).parts
        if ".." in parts or any(Path(part).anchor for part in parts):
            raise InputError(
                f"{archive.path}: the name {member.filename!r} in it leads out of the ZIP. "
                "Pack the export again."
            )
        if member.flag_bits & 1:
            raise InputError(f"{archive.path}: it is encrypted, with a password. {_UNPACK}")
        if not parts or name.endswith("/") or "__MACOSX" in parts:
            continue
        if members.setdefault(archive.path.joinpath(*parts), member).CRC != member.CRC:
            raise InputError(
                f"{archive.path}: two different files in it are named {name!r}. "
                "Pack the export again."
            )
    return members


class Opener:
    """Opens files of exports, and each ZIP only once. Close it after use."""

    def __init__(self) -> None:
        self._archives: dict[Path, tuple[ZipFile, Mapping[Path, ZipInfo]]] = {}

    def close(self) -> None:
        """Close the ZIPs."""
        for opened, _ in self._archives.values():
            opened.close()

    @contextmanager
    def open(self, file: File) -> Iterator[IO[bytes]]:
        """The file's content."""
        if file.archive is None:
            with file.path.open("rb") as stream:
                yield stream
            return
        from zipfile import ZipFile

        with _unzipping(file.path):
            if file.archive not in self._archives:
                self._archives[file.archive] = ZipFile(file.archive), _members(file.archive)
            opened, members = self._archives[file.archive]
            with opened.open(members[file.path]) as member:
                yield member

    def copy(self, file: File, destination: Path) -> None:
        """Make a plain, new file with this content."""
        try:
            destination.parent.mkdir(parents=True, exist_ok=True)
            with self.open(file) as source, destination.open("xb") as copy:
                shutil.copyfileobj(source, copy)
        except OSError as error:
            raise InputError(
                f"{file.path}: cannot be unpacked into the temporary folder "
                f"({error.strerror or error}). Free some space there, or set TMPDIR to another."
            ) from error
