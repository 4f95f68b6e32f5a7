"""The outcome of an accumulation, in memory and as files."""

import copy
import hashlib
import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Literal, get_args

from comerc.accumulation.certificate import FORMAT
from comerc.accumulation.parts import Part, sum_identity
from comerc.accumulation.total import Total
from comerc.errors import InputError
from comerc.imaging.dicom_dose import STORED_MAX
from comerc.imaging.image import Image, image_on
from comerc.imaging.itk import EXTENSIONS, image_bytes
from comerc.imaging.sources import FilePath
from comerc.imaging.volume import Volume
from comerc.remapping import outputs
from comerc.remapping.result import FileFormat, dicom_warnings, dose_file
from comerc_frozen.stable import Document, json_bytes


class Accumulation:
    """What ``comerc.accumulate`` returns. After an abstention it holds no dose."""

    def __init__(
        self, parts: Sequence[Part], total: Total | None, document: Document, target: Volume
    ) -> None:
        self._parts, self._total, self._certificate = parts, total, document
        self._grid = parts[0].preview.target
        self._ct = target if parts[0].preview.target_is_ct else None

    def __repr__(self) -> str:
        return f"<Accumulation of {len(self._parts)}: {self.action}, guarantee {self.guarantee}>"

    @property
    def action(self) -> Literal["release", "abstain"]:
        """Whether there is a dose."""
        return "release" if self._total else "abstain"

    @property
    def dose_gy(self) -> Image | None:
        """The weighted sum of the parts' doses on the target."""
        return image_on(self._grid, self._total.dose_gy.copy()) if self._total else None

    @property
    def eligible(self) -> Image | None:
        """True in the voxels that the bound covers: those that are eligible in every part."""
        return image_on(self._grid, self._total.eligible.copy()) if self._total else None

    @property
    def bounds_gy(self) -> dict[str, float | None] | None:
        """The bound on ``max_abs``. The RMSEs are None: the parts' bounds give none for the sum."""
        bounds_gy = self._certificate["bounds_gy"]
        return dict(bounds_gy) if bounds_gy else None

    @property
    def guarantee(self) -> str:
        """``"calibrated"`` if the bound has a stated probability, or else ``"none"``."""
        return str(self._certificate["guarantee"])

    @property
    def reasons(self) -> tuple[str, ...]:
        """Why the dose was withheld, and what to try."""
        return tuple(f"{one['message']} {one['remedy']}" for one in self._certificate["reasons"])

    @property
    def warnings(self) -> tuple[str, ...]:
        """What to look at before using the dose."""
        return tuple(self._certificate["warnings"])

    @property
    def certificate(self) -> dict[str, Any]:
        """A copy of the certificate, with the parts' own. The saved one adds file digests."""
        return copy.deepcopy(self._certificate)

    def save(
        self, out: FilePath, *, file_format: FileFormat | None = None, overwrite: bool = False
    ) -> dict[str, Any]:
        """Write the files of ``comerc accumulate`` into a folder; return the saved certificate.

        The format is that of the parts' doses by default, and MHA if they differ.
        """
        from comerc.accumulation.report import report_html

        previews = [part.preview for part in self._parts]
        formats = {preview.file_format for preview in previews}
        chosen = file_format or (formats.pop() if len(formats) == 1 else "mha")
        if chosen not in get_args(FileFormat):
            raise InputError(f"--format is {chosen!r}. Give one of {get_args(FileFormat)}.")
        inputs = [
            path for one in previews for read in one.provenance.values() for path in read.files
        ]
        overwrite = check_destination(Path(out), overwrite=overwrite, inputs=inputs)
        document = self.certificate
        files = self._image_files(self._total, chosen, document) if self._total else {}
        document["outputs"] = {name: hashlib.sha256(raw).hexdigest() for name, raw in files.items()}
        page = report_html(document, self._total, self._grid, self._ct)
        files[outputs.REPORT] = page.encode("utf-8", "replace")
        files[outputs.CERTIFICATE] = json_bytes(document)
        outputs.publish(Path(out), files, overwrite=overwrite, inputs=inputs)
        return document

    def _image_files(self, total: Total, file_format: str, document: Document) -> dict[str, bytes]:
        """The dose and the mask. An RT Dose adds its gaps and its rounding to the document."""
        identity, grid, beside = sum_identity(self._parts), self._grid, file_format
        files = dose_file(grid, total.dose_gy, file_format, identity, self._certificate)
        if file_format == "dicom":
            document["warnings"] += dicom_warnings(identity)
            document["result"]["rounding_gy"] = float(total.dose_gy.max()) / STORED_MAX / 2
            grid, beside = grid.right_handed(), "mha"
        mask = image_bytes(image_on(grid, total.eligible), beside)
        return files | {"eligible" + EXTENSIONS[beside]: mask}


def check_destination(out: Path, *, overwrite: bool, inputs: Iterable[Path] = ()) -> bool:
    """Refuse as ``remap`` does, and return whether what is there may be replaced.

    A sum that abstained holds no dose and is meant to be run again, so it needs no ``overwrite``.
    """
    try:
        earlier = json.loads((out / outputs.CERTIFICATE).read_bytes())
        abstained = (earlier["format"], earlier["action"]) == (FORMAT, "abstain")
    except (OSError, ValueError, KeyError, TypeError):
        abstained = False
    overwrite |= abstained and not any((out / name).exists() for name in outputs.DOSE_NAMES)
    outputs.check_destination(out, overwrite=overwrite, inputs=inputs)
    return overwrite
