"""Finished rows on disk, so that a repeated command can resume.

A checkpoint is whole or absent, and a damaged one counts as absent. No file in the work folder is
ever replaced or removed, since one that cannot be read cannot be told from a user's own.
"""

import json
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import count, takewhile
from pathlib import Path
from typing import NamedTuple

import numpy as np

from comerc.batch.array_files import ArrayFile, Arrays, write_arrays
from comerc.errors import InputError, refusal
from comerc.files import atomic_stream, require_writable_folder
from comerc.formats.sources import FilePath
from comerc.version import code_sha256
from comerc_frozen.lock import formal_root_seed
from comerc_frozen.stable import Document, document_sha256

FORMAT = "comerc-kept-work"
FORMAT_VERSION = 1


class Checkpoint(NamedTuple):
    """The result of one task: JSON values, and arrays by name."""

    document: Document
    arrays: Arrays


class CheckpointStore:
    """A folder of NumPy archives, each named by the digest of all that it depends on."""

    def __init__(self, folder: Path, *, is_lasting: bool = True) -> None:
        """``is_lasting`` says whether a later run can find the folder."""
        self._folder = folder
        # Returns the key of the result that some JSON values give with this very code.
        self.key = partial(_key, [FORMAT_VERSION, code_sha256(), formal_root_seed()])
        self._sound: dict[str, ArrayFile] = {}  # by key: what this run wrote or checked whole
        self._new: set[str] = set()
        self.is_lasting = is_lasting

    def put(self, key: str, checkpoint: Checkpoint) -> None:
        """Store a checkpoint atomically, under the first of its key's names that is free."""
        if key in self._sound:
            return
        header = {
            "format": FORMAT,
            "format_version": FORMAT_VERSION,
            "key": key,
            "document": checkpoint.document,
        }
        text = np.frombuffer(json.dumps(header, sort_keys=True).encode(), dtype=np.uint8)
        self._write(key, {"header": text, **checkpoint.arrays})
        self._new.add(key)

    def is_new(self, key: str) -> bool:
        """Return whether this run computed the checkpoint."""
        return key in self._new

    def listed_keys(self) -> frozenset[str]:
        """Return the keys that have a file, without looking whether it is damaged."""
        return frozenset(path.name[:64] for path in self._folder.glob("*.npz"))

    def has(self, key: str) -> bool:
        """Return whether the checkpoint is there, and undamaged."""
        if key not in self._sound and (found := _find(self._folder, key)):
            self._sound[key] = found
        return key in self._sound

    def document(self, key: str) -> Document:
        """Return the JSON values of a checkpoint that is known to be there."""
        document: Document = json.loads(self._members(key)["header"].tobytes())["document"]
        return document

    def arrays(self, key: str) -> Arrays:
        """Return the arrays of a checkpoint that is known to be there.

        They are read from its file as they are used, so copy any that must outlast the store.
        """
        arrays = self._members(key)
        del arrays["header"]
        return arrays

    def _members(self, key: str) -> Arrays:
        arrays = self._sound[key].arrays() if self.has(key) else None
        if arrays is None:
            raise refusal(
                "checkpoint_lost",
                "{file}: it was removed or damaged during the run. Run the command again.",
                file=next(_paths(self._folder, key)),
            )
        return arrays

    def _write(self, key: str, arrays: Arrays) -> None:
        free = next(path for path in _paths(self._folder, key) if not os.path.lexists(path))
        try:
            with atomic_stream(free, durable=False) as stream:  # checksums reveal any damage
                write_arrays(stream, arrays)
        except InputError:
            if not self.has(key):  # or else another run has just stored it
                raise
        else:
            if written := ArrayFile.opened(free, verify=False):
                self._sound[key] = written


def _key(code: object, **dependencies: object) -> str:
    return document_sha256({"code": code, **dependencies})


def _paths(folder: Path, key: str) -> Iterator[Path]:
    """Yield the names that a key's checkpoint may have, without end."""
    yield folder / f"{key}.npz"
    for number in count(2):
        yield folder / f"{key}-{number}.npz"


def _find(folder: Path, key: str) -> ArrayFile | None:
    """Return the first of a key's files that is undamaged, and that holds this key."""
    for path in takewhile(os.path.lexists, _paths(folder, key)):
        file = ArrayFile.opened(path, verify=True)
        arrays = file.arrays() if file else None
        if arrays and _key_in(arrays) == key:
            return file
    return None


def _key_in(arrays: Arrays) -> object:
    try:
        return json.loads(arrays["header"].tobytes())["key"]
    except (KeyError, TypeError, ValueError):
        return None


@contextmanager
def open_checkpoints(folder: FilePath | None) -> Iterator[CheckpointStore]:
    """Open the store in this folder, or with None a temporary one that lasts for the block."""
    if folder is None:
        with tempfile.TemporaryDirectory(prefix="comerc-", ignore_cleanup_errors=True) as temporary:
            yield CheckpointStore(Path(temporary), is_lasting=False)
    else:
        require_writable_folder(Path(folder), "work")
        yield CheckpointStore(Path(folder))
