"""Tell that an input's files are unchanged since an earlier run, without opening them.

A file's stamp holds its size, its inode, and the times at which its content and its status last
changed. The system sets the status time at every write and rename, and no program can set it back.
So two equal stamps mean equal content, unless the file changed twice within one tick of the file
system's clock. A file that changed that recently gets no stamp, and is read again next time.

Windows does not give Python the status time, so no file has a stamp there.
"""

import os
import sys
import time
from collections.abc import Iterable
from pathlib import Path

from comerc.batch.columns import CHAIN_COLUMNS
from comerc.errors import InputError
from comerc.formats.dicom.catalogue import is_named_as_dicom
from comerc.formats.dicom.common import is_dicom
from comerc.formats.exports import archive_of, files_under
from comerc.formats.images import format_of
from comerc.space.volume import Provenance
from comerc_frozen.stable import document_sha256

_SECOND_NS = 10**9
_FINE_TICK_NS = _SECOND_NS // 20
_COARSE_TICK_NS = 2 * _SECOND_NS  # of a file system that stores whole seconds
_TEXT_COLUMNS = (*CHAIN_COLUMNS, "density_curve")  # their files may be neither DICOM nor images


class Stamps:
    """Stamps files as they were when it was made. Make it before any of them is read."""

    def __init__(self) -> None:
        self._made_ns = time.time_ns()
        self._of_folders: dict[tuple[Path, bool, bool], str | None] = {}

    def of_files(self, paths: Iterable[Path]) -> str | None:
        """Return a digest of these files' stamps, or None if one of them has no stamp."""
        stamps = []
        for path in sorted({_on_disk(path) for path in paths}):
            try:
                status = path.stat()
            except OSError:
                return None
            changed_ns = status.st_ctime_ns
            tick_ns = _FINE_TICK_NS if changed_ns % _SECOND_NS else _COARSE_TICK_NS
            if sys.platform == "win32" or changed_ns + tick_ns > self._made_ns:
                return None
            stamps.append(
                [ascii(path), status.st_size, status.st_ino, status.st_mtime_ns, changed_ns]
            )
        return document_sha256({"files": stamps})

    def of_readings(self, readings: Iterable[Provenance]) -> str | None:
        """Return the same for all that was read, such as the data file of an MHD header."""
        return self.of_files(Path(file).absolute() for read in readings for file in read.files)

    def of_inputs(self, paths: Iterable[tuple[str, Path]]) -> list[str] | None:
        """Return the digests of all files that bear on some inputs, each given with its column.

        Those are the files that are named, the DICOM files and images in a folder that is named,
        and the DICOM files beside one that is named, which may be its other slices or its plan.
        """
        digests: list[str | None] = []
        for column, path in paths:
            if path.is_dir():
                digests.append(self._of_folder(path, deep=True, whole=column in _TEXT_COLUMNS))
                continue
            digests.append(self.of_files([path]))
            if path.is_file() and is_dicom(path):
                digests.append(self._of_folder(path.parent, deep=False, whole=False))
            elif path.is_file() and column in CHAIN_COLUMNS:
                digests.append(_other_stages(path.parent))
        return None if None in digests else [digest for digest in digests if digest]

    def _of_folder(self, folder: Path, *, deep: bool, whole: bool) -> str | None:
        if (folder, deep, whole) not in self._of_folders:
            try:
                paths = [file.path for file in files_under(folder, deep=deep)]
                digest = self.of_files(
                    path
                    for path in paths
                    if whole
                    or (deep and format_of(path))
                    or is_named_as_dicom(path)
                    or is_dicom(path)
                )
            except InputError:  # it cannot be listed, which the row's reader will report
                digest = None
            self._of_folders[folder, deep, whole] = digest
        return self._of_folders[folder, deep, whole]


def _on_disk(path: Path) -> Path:
    """Return the path itself if it is on disk, or else the ZIP that holds it."""
    return path if os.path.lexists(path) else archive_of(path) or path


def _other_stages(folder: Path) -> str:
    """Return the names of ANTs' and elastix's files. One that is not given draws a warning."""
    patterns = ("*.mat", "*Warp.nii*", "*Affine.txt", "TransformParameters*")
    return ascii(sorted(path.name for pattern in patterns for path in folder.glob(pattern)))
