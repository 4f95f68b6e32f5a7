"""Preflights in the work folder, so that a row whose files are unchanged need not be read again.

A patient's name and ID are not stored. They are taken from the files' headers again.
"""

import hashlib
from collections.abc import Sequence
from contextlib import closing, suppress
from dataclasses import fields, replace
from pathlib import Path
from typing import TYPE_CHECKING

from comerc.batch.checkpoints import Checkpoint, CheckpointStore
from comerc.batch.entries import Entry
from comerc.batch.preflight import Preflight
from comerc.batch.stamps import Stamps
from comerc.batch.stored_values import decoded, encoded
from comerc.errors import InputError
from comerc.formats.dicom.common import inherited_tags
from comerc.formats.exports import ExportOpener, files_under
from comerc.formats.reading import reading
from comerc.space.volume import Provenance

if TYPE_CHECKING:
    from pydicom import Dataset

_VERSIONS = 20  # a row whose files have changed more often than this is always read


class KnownRows:
    """Stores and recalls the preflights of a table's rows, which all have one target."""

    def __init__(
        self, entries: Sequence[Entry], target: Provenance, stamps: Stamps, store: CheckpointStore
    ) -> None:
        """Stamp the rows' files. ``stamps`` must be older than any reading of them."""
        self._target = target
        self._stamps = stamps
        self._store = store
        self._keys = {entry: self._key(entry) for entry in entries if store.is_lasting}

    def _key(self, entry: Entry) -> str | None:
        """Return the key of a row's preflight, or None if a change could go unnoticed."""
        options = options_digest(entry)
        try:
            stamps = self._stamps.of_inputs(entry.paths) if options else None
        except InputError:  # a file cannot be opened
            return None
        if stamps is None:
            return None
        target = self._target
        return self._store.key(
            work="preflight",
            options=options,
            stamps=stamps,
            target=[ascii(Path(target.name).absolute()), target.sha256],
        )

    def recall(self, entry: Entry) -> Preflight | None:
        """Return the preflight of an earlier run, if the row's options and files are the same."""
        for key in self._versions(entry):
            if not self._store.has(key):
                break
            document = self._store.document(key)
            preflight: Preflight = decoded(document["preflight"])
            if self._stamps.of_readings(preflight.provenance.values()) == document["stamps"]:
                return _with_patient(preflight)
        return None

    def remember(self, entry: Entry, preflight: Preflight) -> None:
        """Store a row's preflight, unless a file has changed since the run began."""
        free = (key for key in self._versions(entry) if not self._store.has(key))
        key = next(free, None)
        stamps = key and self._stamps.of_readings(preflight.provenance.values())
        if key and stamps:
            identity = replace(preflight.identity, owners=(), patient_id=None)
            with suppress(TypeError):  # a header held an odd value, so the row is read next time
                stored = encoded(replace(preflight, identity=identity))
                self._store.put(key, Checkpoint({"preflight": stored, "stamps": stamps}, {}))

    def _versions(self, entry: Entry) -> list[str]:
        """Return the row's keys. It needs a new one if a file that its own files name changes."""
        key = self._keys.get(entry)
        return [
            self._store.key(row=key, version=version) for version in range(_VERSIONS if key else 0)
        ]


def options_digest(entry: Entry) -> str | None:
    """Return a digest of the options that decide a row's preflight, apart from the common target.

    There is none if an input is in memory.
    """
    options = {field.name: getattr(entry.options, field.name) for field in fields(entry.options)}
    del options["target"], options["seed"], options["max_misregistration_mm"]
    try:
        return hashlib.sha256(ascii(encoded(options)).encode()).hexdigest()
    except TypeError:
        return None


def _with_patient(preflight: Preflight) -> Preflight:
    tags = {
        role: _header_tags(preflight.provenance[role].files[0]) for role in preflight.dicom_roles
    }
    patient_id = str(tags["dose"].get("PatientID", "")) if "dose" in tags else ""
    identity = replace(
        preflight.identity, owners=tuple(tags.values()), patient_id=patient_id or None
    )
    return replace(preflight, identity=identity)


def _header_tags(path: Path) -> "Dataset":
    """Return the patient's and the study's attributes in a DICOM file, which may lie in a ZIP."""
    from pydicom import dcmread

    (file,) = files_under(path)
    with reading(path, "DICOM"), closing(ExportOpener()) as opener, opener.open(file) as stream:
        return inherited_tags(dcmread(stream, force=True, stop_before_pixels=True))
