"""What the result of one remapping and that of a sum share: their members and their files."""

import copy
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from concurrent.futures import wait
from functools import cached_property
from pathlib import Path
from typing import Any, Literal, NamedTuple, TypeAlias, get_args

import numpy as np
from numpy.typing import NDArray

from comerc import arguments
from comerc.case.checks import Reason
from comerc.diagnostics import Diagnostic, Reader, worded_all
from comerc.errors import refusal
from comerc.formats.dicom.dose_identity import DoseIdentity, lost_label_warnings
from comerc.formats.dicom.dose_writer import STORED_MAX, rt_dose_bytes, rt_dose_warnings
from comerc.formats.images import image_bytes, image_writers
from comerc.formats.metaimage import metaimage_bytes
from comerc.formats.sources import FilePath
from comerc.formats.written_grids import header_approximations
from comerc.methods.outcome import outside_proof
from comerc.registration_check.result import RegistrationCheck, check_document, check_files
from comerc.remapping import outputs, ownership
from comerc.space.geometry import Geometry, block_slices
from comerc.space.image import Image, image_on
from comerc_frozen.stable import Document, Floats, document_sha256, json_bytes

FileFormat: TypeAlias = Literal["mha", "nrrd", "nifti", "dicom"]

_DOSE_OF_BOUND = {"bound": "dose", "eqd2_bound": "eqd2"}  # as the stems of their files
_WELL_COMPRESSED_STEMS = ("dose", "mass", "eligible")  # in the files of earlier releases
_RT_DOSE_DESCRIPTION = "Remapped by CoMERC for research, not for clinical use"


class Origin(NamedTuple):
    """The files that a result came from, and what its own files take from them."""

    files: list[Path]
    file_format: str
    identity: DoseIdentity


class SavedResult(NamedTuple):
    """What a report tells of a result, as it holds in the format that is being saved.

    ``certificate`` lacks the key ``outputs``. The function ``digests`` returns its value, once the
    files have been written.
    """

    certificate: Document
    digests: Callable[[], dict[str, str]]
    warnings: Sequence[Diagnostic]
    approximations: Sequence[Diagnostic]
    threads: int  # that the report may use


class Product(ABC):
    """A certificate and, after a release, images on the target."""

    _threads = 2  # that write the images. More would gain little, and each needs its own copy

    def __init__(
        self,
        certificate: Document,
        target: Geometry,
        images: dict[str, NDArray[Any]],
        warnings: Sequence[Diagnostic],
        reasons: Sequence[Reason],
        approximations: Sequence[Diagnostic] = (),
        *,
        keeps_file_bytes: bool = True,
    ) -> None:
        """Take flat images by the stems of their files, and what the certificate has in words.

        ``keeps_file_bytes`` is the trait of the method that made the images.
        """
        self._certificate = certificate
        self._target = target
        self._images = images
        self._warnings = tuple(warnings)
        self._reasons = tuple(reasons)
        self._approximations = tuple(approximations)
        self._keeps_file_bytes = keeps_file_bytes
        self._header_approximations: dict[str, list[Diagnostic]] = {}  # by the format

    @property
    def action(self) -> Literal["release", "abstain"]:
        """``"release"`` if there is a dose, and ``"abstain"`` if it was withheld."""
        return "release" if self._images else "abstain"

    @property
    def dose_gy(self) -> Image | None:
        """The dose on the target, which is zero where no mass arrives. None if it was withheld."""
        return self._image("dose")

    @property
    def eligible(self) -> Image | None:
        """True in the voxels that ``bounds_gy`` cover. In a sum, in those of every part."""
        return self._image("eligible")

    @property
    def bound_gy(self) -> Image | None:
        """The most that ``dose_gy`` can be off in each voxel. Only the geometric method has it."""
        return self._image("bound")

    @property
    def folded(self) -> Image | None:
        """True in the voxels in which folded tissue may land. None if nothing folds."""
        return self._image("folded")

    @property
    def guarantee(self) -> str:
        """``"proved"``, ``"calibrated"`` if the bounds have a stated probability, or ``"none"``."""
        return str(self._certificate["guarantee"])

    @property
    def reasons(self) -> tuple[str, ...]:
        """Why the dose was withheld, and what to try. It is empty after a release."""
        return tuple(reason.worded(Reader.PYTHON) for reason in self._reasons)

    @property
    def warnings(self) -> tuple[str, ...]:
        """What to look at before using the dose."""
        return tuple(worded_all(self._warnings, Reader.PYTHON))

    @property
    def registration_check(self) -> dict[str, Any]:
        """What the CTs and structures show of the registration, as in registration_check.json.

        Its ``"parts"`` has one entry for a remapping, and one for each part of a sum. Each has a
        ``"status"``, a ``"summary"`` in words, and ``"residual_mm"``.
        """
        return copy.deepcopy(check_document(self._registration_checks()))

    @property
    def certificate(self) -> dict[str, Any]:
        """A copy of the certificate. The saved one also has the digests of the files."""
        return copy.deepcopy(self._certificate)

    def save(
        self,
        out: FilePath,
        *,
        file_format: FileFormat | None = None,
        overwrite: bool = False,
        report: bool = True,
    ) -> dict[str, Any]:
        """Write the files that the command writes.

        Parameters
        ----------
        out : path
            The folder to write in. It is created if it does not exist.
        file_format : {"mha", "nrrd", "nifti", "dicom"}, optional
            The format of the images. By default it is that of the input doses, or MHA if they
            differ or came from memory.
        overwrite : bool, default False
            Whether to replace an earlier result in the folder. No other file is ever replaced.
        report : bool, default True
            Whether to write ``report.html``.

        Returns
        -------
        dict
            The certificate as it was saved, with each file's digest under ``"outputs"``.

        Raises
        ------
        InputError
            If an argument is wrong, the folder cannot be written, or a file is in the way.

        Examples
        --------
        >>> import tempfile, numpy as np, comerc
        >>> dose = comerc.Image(np.full((4, 4, 4), 2.0), spacing_xyz_mm=(3, 3, 3))
        >>> result = comerc.remap(dose, uniform_density_g_cm3=1, prescription_gy=2)
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     saved = result.save(folder, file_format="nrrd", report=False)
        >>> sorted(saved["outputs"])
        ['dose.nrrd', 'eligible.nrrd', 'mass.nrrd']
        """
        folder = arguments.checked_path("out", out)
        if file_format is not None:
            arguments.checked_choice("format", file_format, get_args(FileFormat))
        report = arguments.checked_flag("report", report)
        overwrite = self._may_replace(folder, arguments.checked_flag("overwrite", overwrite))
        outputs.check_folder(folder, overwrite=overwrite)
        origin = self._origin()
        file_format_used = file_format or origin.file_format
        with outputs.publishing(folder, overwrite=overwrite, inputs=origin.files) as write:
            return self._write_files(write, file_format_used, report)

    def _write_files(
        self, write: Callable[[str, bytes], str], file_format: str, report: bool
    ) -> Document:
        """Write every file, the images beside the rest, and return the saved certificate."""
        document = self._certificate_in(file_format)

        def write_image(name: str, stem: str) -> str:
            return write(name, self._image_file(stem, file_format))

        with image_writers(file_format, self._threads) as pool:
            stems = self._stems_by_name(file_format)
            files = {name: pool.submit(write_image, name, stem) for name, stem in stems.items()}
            tables = self._tables() if self._images else {}
            tables |= check_files(self._registration_checks())
            files |= {name: pool.submit(write, name, content) for name, content in tables.items()}
            if self._threads == 1:
                wait(files.values())

            def digests() -> dict[str, str]:
                return {name: file.result() for name, file in files.items()}

            page = None
            if report:
                warnings = warnings_of(self, file_format)
                approximations = approximations_of(self, file_format)
                saved = SavedResult(document, digests, warnings, approximations, self._threads)
                page = self._page(saved)
            document["outputs"] = digests()
        if page is not None:
            marked = ownership.marked_report(page.encode("utf-8", "replace"), document)
            write(outputs.REPORT, marked)
        write(outputs.CERTIFICATE, json_bytes(document))
        return document

    def _certificate_in(self, file_format: str) -> Document:
        """Return the certificate as it holds for files of this format, without their digests."""
        document = self.certificate
        warnings = self._warnings_of_writing(file_format)
        document["warnings"] += worded_all(warnings, Reader.COMMAND_LINE)
        if self._images and file_format == "dicom":
            self._account_for_rt_dose(document)
        for passage in outside_proof(self._approximations_of_writing(file_format)):
            stated = document["guarantee_statement"]
            document["guarantee_statement"] = f"{passage.worded(Reader.COMMAND_LINE)} {stated}"
        return document

    def _image(self, stem: str) -> Image | None:
        return image_on(self._target, self._images[stem]) if stem in self._images else None

    def _stems_by_name(self, file_format: str) -> dict[str, str]:
        """Return the stem of each image by the name of its file, with any RT Doses first."""
        stems = [stem for stem in ("dose", *outputs.STEMS) if stem in self._images]
        if file_format == "dicom":
            stems.sort(key=lambda stem: stem not in outputs.DOSE_STEMS)
        return {outputs.image_name(stem, file_format): stem for stem in stems}

    def _image_file(self, stem: str, file_format: str) -> bytes:
        """Return one image's file. A bound is that of its dose as it is written."""
        is_dicom = file_format == "dicom"
        target = self._target.right_handed() if is_dicom else self._target
        values = self._images[stem]
        if stem in outputs.DOSE_STEMS:
            if is_dicom:
                return self._rt_dose(stem, image_on(target, values))
            values = values.astype(np.float32)
        elif stem in _DOSE_OF_BOUND:
            values = _bound_as_written(values, self._images[_DOSE_OF_BOUND[stem]], is_dicom)
        image = image_on(target, values)
        image_format = "mha" if is_dicom else file_format
        if image_format == "mha" and not self._keeps_file_bytes:
            return metaimage_bytes(image, note=self._note(stem))
        compresses_well = self._keeps_file_bytes and stem in _WELL_COMPRESSED_STEMS
        return image_bytes(image, image_format, note=self._note(stem), fast=not compresses_well)

    def _rt_dose(self, stem: str, dose_gy: Image) -> bytes:
        """Return the dose or the EQD2 as an RT Dose, whose UIDs follow from the certificate."""
        identity = self._origin().identity
        return rt_dose_bytes(
            dose_gy,
            identity.as_eqd2() if stem == "eqd2" else identity,
            key=self._certificate_sha256,
            description=self._note(stem) or _RT_DOSE_DESCRIPTION,
        )

    @cached_property
    def _certificate_sha256(self) -> str:
        return document_sha256(self._certificate)

    def _warnings_of_writing(self, file_format: str) -> list[Diagnostic]:
        """Return warnings of what this format cannot say about the dose, or has to make up."""
        if not self._images:
            return []
        identity = self._origin().identity
        if file_format == "dicom":
            return list(rt_dose_warnings(identity, self._target))
        return list(lost_label_warnings(identity))

    def _approximations_of_writing(self, file_format: str) -> list[Diagnostic]:
        """Return how far this format's header moves the voxels of a proved dose, if it does."""
        if self.guarantee != "proved" or not self._images:
            return []
        known = self._header_approximations
        if file_format not in known:
            known[file_format] = header_approximations(self._target, file_format)
        return known[file_format]

    def _account_for_rt_dose(self, document: Document) -> None:
        """Add an RT Dose's rounding to the certificate that is to be saved."""
        document["result"]["rounding_gy"] = float(self._images["dose"].max()) / STORED_MAX / 2
        if "bound" in self._images and document["bounds_gy"]:
            _widen_for_rt_dose(document)

    def _note(self, stem: str) -> str | None:
        """Return words for the header of an image that must not be taken for a physical dose."""
        return self._origin().identity.caveat if stem == "dose" else None

    def _may_replace(self, out: Path, overwrite: bool) -> bool:
        """Return whether an earlier result in this folder may be replaced."""
        return overwrite

    def _tables(self) -> dict[str, bytes]:
        """Return the CSV files of a release by name."""
        return {}

    def _registration_checks(self) -> list[tuple[str | None, RegistrationCheck]]:
        """Return the check of each part with the part's name, after an abstention too."""
        return []

    @abstractmethod
    def _origin(self) -> Origin:
        """Return where the result came from."""

    @abstractmethod
    def _page(self, saved: SavedResult) -> str:
        """Return the report of the result that is being saved."""


def warnings_of(product: Product, file_format: str | None) -> list[Diagnostic]:
    """Return a result's warnings, with those that come of saving it in this format."""
    of_writing = product._warnings_of_writing(file_format or product._origin().file_format)
    return [*product._warnings, *of_writing]


def approximations_of(product: Product, file_format: str | None) -> list[Diagnostic]:
    """Return the passage for the line of the guarantee, as it holds in this format, or none."""
    written = product._approximations_of_writing(file_format or product._origin().file_format)
    return outside_proof([*written, *product._approximations])


def _bound_as_written(bound_gy: Floats, dose_gy: Floats, is_rt_dose: bool) -> NDArray[np.float32]:
    """Return a bound that takes in the rounding of its dose's file, itself rounded up."""
    half_step_gy = dose_gy.max() / STORED_MAX * 0.5001  # the step is itself stored with ten digits
    stored_gy = np.empty(bound_gy.size, dtype=np.float32)
    for block in block_slices(bound_gy.size):
        if is_rt_dose:
            rounding_gy = np.where(dose_gy[block] > 0, half_step_gy, 0.0)
        else:
            rounding_gy = np.abs(dose_gy[block].astype(np.float32) - dose_gy[block])
        wider_gy = bound_gy[block] + rounding_gy
        nearest_gy = wider_gy.astype(np.float32)
        np.nextafter(nearest_gy, np.float32(np.inf), out=nearest_gy, where=wider_gy > 0)
        stored_gy[block] = nearest_gy
    return stored_gy


def _widen_for_rt_dose(document: Document) -> None:
    """Widen proved bounds by an RT Dose's rounding, since they are those of the dose as written."""
    rounding_gy = document["result"]["rounding_gy"]
    bounds_gy = document["bounds_gy"]
    for endpoint, bound_gy in bounds_gy.items():
        if bound_gy is not None:
            bounds_gy[endpoint] = bound_gy + 1.001 * rounding_gy
    for endpoint, tolerance_gy in document.get("settings", {}).get("tolerances_gy", {}).items():
        if bounds_gy[endpoint] > tolerance_gy:
            raise refusal(
                "rt_dose_too_coarse",
                "An RT Dose rounds this dose by up to {rounding_gy:.2g} Gy, which takes {endpoint} "
                "past its tolerance. Give another {option.format}, or raise that "
                "{option.tolerance}.",
                rounding_gy=rounding_gy,
                endpoint=endpoint,
            )
