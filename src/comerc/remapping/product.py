"""What the result of one remapping and that of a sum share: their members and their files."""

import copy
import hashlib
from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray

from comerc.errors import InputError
from comerc.formats.dicom.dose import STORED_MAX, DoseIdentity, rt_dose_bytes
from comerc.formats.images import EXTENSIONS, image_bytes
from comerc.formats.sources import FilePath
from comerc.remapping import outputs
from comerc.space.geometry import Geometry
from comerc.space.image import Image, image_on
from comerc_frozen.stable import Document, document_sha256, json_bytes

FileFormat: TypeAlias = Literal["mha", "nrrd", "nifti", "dicom"]


class Origin(NamedTuple):
    """The files that a result came from, and what it takes from them."""

    files: list[Path]
    file_format: str
    identity: DoseIdentity


class Product(ABC):
    """A certificate and, after a release, images on the target."""

    def __init__(
        self, certificate: Document, target: Geometry, images: dict[str, NDArray[Any]]
    ) -> None:
        """``images`` are flattened, under the stems of their files."""
        self._certificate, self._target, self._images = certificate, target, images

    @property
    def action(self) -> Literal["release", "abstain"]:
        """Whether there is a dose."""
        return "release" if self._images else "abstain"

    @property
    def dose_gy(self) -> Image | None:
        """The dose on the target; zero where no mass arrives."""
        return self._image("dose")

    @property
    def eligible(self) -> Image | None:
        """True in the voxels that ``bounds_gy`` cover; in a sum, those of every part."""
        return self._image("eligible")

    @property
    def guarantee(self) -> str:
        """``"calibrated"`` if the bounds have a stated probability, or else ``"none"``."""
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
        """A copy of the certificate. The saved one adds the files' digests."""
        return copy.deepcopy(self._certificate)

    def save(
        self, out: FilePath, *, file_format: FileFormat | None = None, overwrite: bool = False
    ) -> dict[str, Any]:
        """Write the command's files into a folder, and return the saved certificate.

        The format is the input doses' by default, and MHA if they differ or came from memory.
        """
        origin, document = self._origin(), self.certificate
        chosen = file_format or origin.file_format
        if chosen not in get_args(FileFormat):
            raise InputError(f"--format is {chosen!r}. Give one of {get_args(FileFormat)}.")
        overwrite = self._may_replace(Path(out), overwrite)
        outputs.check_destination(Path(out), overwrite=overwrite, inputs=origin.files)
        files = self._image_files(chosen, document) | self._tables() if self._images else {}
        document["outputs"] = {name: hashlib.sha256(raw).hexdigest() for name, raw in files.items()}
        files[outputs.REPORT] = self._page(document).encode("utf-8", "replace")
        files[outputs.CERTIFICATE] = json_bytes(document)
        outputs.publish(Path(out), files, overwrite=overwrite, inputs=origin.files)
        return document

    def _image(self, stem: str) -> Image | None:
        return image_on(self._target, self._images[stem].copy()) if stem in self._images else None

    def _image_files(self, file_format: str, document: Document) -> dict[str, bytes]:
        """An RT Dose's UIDs follow from the certificate, to which it adds its gaps and rounding."""
        images, target, files = dict(self._images), self._target, {}
        if file_format == "dicom":
            identity, dose_gy = self._origin().identity, images.pop("dose")
            file_format, target = "mha", target.right_handed()
            files["dose.dcm"] = rt_dose_bytes(
                image_on(target, dose_gy),
                identity,
                key=document_sha256(self._certificate),
                description=f"CoMERC, research use only, guarantee: {self.guarantee}",
            )
            document["warnings"] += _dicom_warnings(identity)
            document["result"]["rounding_gy"] = float(dose_gy.max()) / STORED_MAX / 2
        else:
            images["dose"] = images["dose"].astype(np.float32)
        return files | {
            stem + EXTENSIONS[file_format]: image_bytes(image_on(target, values), file_format)
            for stem, values in images.items()
        }

    def _may_replace(self, out: Path, overwrite: bool) -> bool:
        return overwrite

    def _tables(self) -> dict[str, bytes]:
        return {}

    @abstractmethod
    def _origin(self) -> Origin: ...

    @abstractmethod
    def _page(self, document: Document) -> str: ...


def _dicom_warnings(identity: DoseIdentity) -> list[str]:
    """What an RT Dose had to be given because the inputs lacked it."""
    warnings = []
    if not identity.has_plan:
        warnings.append(
            "DICOM demands a plan reference and the input dose has none, so the RT Dose is "
            "labelled as the PLAN dose of a plan that does not exist."
        )
    if not identity.frame_uid:
        warnings.append(
            "The target's frame of reference is unknown, so the RT Dose has a new one. Give a "
            "DICOM --target if a viewer is to lay the dose over a CT."
        )
    return warnings
