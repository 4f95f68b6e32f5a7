"""The outcome of one remapping, in memory and as files."""

import copy
import hashlib
from pathlib import Path
from typing import Any, Literal, TypeAlias, get_args

import numpy as np

from comerc.errors import InputError
from comerc.imaging.dicom_dose import STORED_MAX, DoseIdentity, rt_dose_bytes
from comerc.imaging.geometry import Geometry
from comerc.imaging.image import Image, image_on
from comerc.imaging.itk import EXTENSIONS, image_bytes
from comerc.imaging.sources import FilePath
from comerc.remapping import outputs
from comerc.remapping.case import Case
from comerc.remapping.certificate import certificate
from comerc.remapping.dvh import structure_doses, structures_csv
from comerc.remapping.run import Run
from comerc_frozen.endpoints import eligible_cells
from comerc_frozen.stable import Document, Floats, document_sha256, json_bytes

FileFormat: TypeAlias = Literal["mha", "nrrd", "nifti", "dicom"]


class Result:
    """What ``comerc.remap`` returns. After an abstention it holds no dose, only the reasons."""

    def __init__(self, case: Case, run: Run) -> None:
        self._case, self._run, self._field = case, run, run.released
        self._structures = structure_doses(case, self._field)
        self._certificate = certificate(case, run, self._structures)

    def __repr__(self) -> str:
        return f"<Result: {self.action}, level {self.level}, guarantee {self.guarantee}>"

    @property
    def action(self) -> Literal["release", "abstain"]:
        """Whether there is a dose."""
        return "release" if self._field else "abstain"

    @property
    def dose_gy(self) -> Image | None:
        """The remapped dose on the target; zero where no mass arrives."""
        return image_on(self._case.target, self._field.dose_gy.copy()) if self._field else None

    @property
    def mass_g(self) -> Image | None:
        """The mass that arrives in each voxel."""
        return image_on(self._case.target, self._field.mass_g.copy()) if self._field else None

    @property
    def eligible(self) -> Image | None:
        """True in the voxels that the bounds cover."""
        if self._field is None:
            return None
        return image_on(self._case.target, eligible_cells(self._field, self._case.settings))

    @property
    def level(self) -> int | None:
        """The last level tried; None if the case was not sampled."""
        return self._run.trials[-1].level if self._run.trials else None

    @property
    def bounds_gy(self) -> dict[str, float] | None:
        """That level's bound on the sampling error, for each endpoint."""
        return self._run.trials[-1].bounds_gy._asdict() if self._run.trials else None

    @property
    def guarantee(self) -> str:
        """``"none"`` unless the multiplier was calibrated on this case's own population."""
        return self._run.guarantee.kind

    @property
    def reasons(self) -> tuple[str, ...]:
        """Why the dose was withheld, and what to try."""
        return tuple(f"{reason.message} {reason.remedy}" for reason in self._run.reasons)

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
        """Write the files of ``comerc remap`` into a folder, and return the saved certificate.

        The format is the input dose's by default, and MHA for a dose that came from memory.
        """
        from comerc.remapping.report import report_html

        case, inputs = self._case, input_files(self._case)
        chosen = file_format or case.inputs.dose.file_format
        if chosen not in get_args(FileFormat):
            raise InputError(f"--format is {chosen!r}. Give one of {get_args(FileFormat)}.")
        outputs.check_destination(Path(out), overwrite=overwrite, inputs=inputs)
        document = self.certificate
        files = self._image_files(chosen)
        if self._field and chosen == "dicom":
            document["warnings"] += dicom_warnings(case.identity)
            document["result"]["rounding_gy"] = float(self._field.dose_gy.max()) / STORED_MAX / 2
        if self._field and self._structures:
            files[outputs.STRUCTURES] = structures_csv(self._structures)
        document["outputs"] = {name: hashlib.sha256(raw).hexdigest() for name, raw in files.items()}
        page = report_html(case, self._run, self._structures, document)
        files[outputs.REPORT] = page.encode("utf-8", "replace")
        files[outputs.CERTIFICATE] = json_bytes(document)
        outputs.publish(Path(out), files, overwrite=overwrite, inputs=inputs)
        return document

    def _image_files(self, file_format: str) -> dict[str, bytes]:
        case, field = self._case, self._field
        if field is None:
            return {}
        dicom = file_format == "dicom"
        target, beside = (
            (case.target.right_handed(), "mha") if dicom else (case.target, file_format)
        )
        files = dose_file(target, field.dose_gy, file_format, case.identity, self._certificate)
        for stem, values in (
            ("mass", field.mass_g),
            ("eligible", eligible_cells(field, case.settings)),
        ):
            files[stem + EXTENSIONS[beside]] = image_bytes(image_on(target, values), beside)
        return files


def input_files(case: Case) -> list[Path]:
    """Every file that the case was read from."""
    return [path for provenance in case.inputs.provenance.values() for path in provenance.files]


def dose_file(
    target: Geometry, dose_gy: Floats, file_format: str, identity: DoseIdentity, document: Document
) -> dict[str, bytes]:
    """The name and content of the dose's file. An RT Dose's UIDs follow from ``document``."""
    if file_format != "dicom":
        image = image_on(target, dose_gy.astype(np.float32))
        return {"dose" + EXTENSIONS[file_format]: image_bytes(image, file_format)}
    description = f"CoMERC, research use only, guarantee: {document['guarantee']}"
    image, key = image_on(target.right_handed(), dose_gy), document_sha256(document)
    return {"dose.dcm": rt_dose_bytes(image, identity, key=key, description=description)}


def dicom_warnings(identity: DoseIdentity) -> list[str]:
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
