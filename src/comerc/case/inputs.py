"""Read a case's images and registration, and refuse those whose units or frames do not fit."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np

from comerc.case.hounsfield import check_ct, is_ct
from comerc.case.options import Options
from comerc.diagnostics import Diagnostic
from comerc.errors import refusal
from comerc.formats import sources
from comerc.formats.density_curve import (
    DEFAULT_CURVE,
    MAX_DENSITY_G_CM3,
    DensityCurve,
    read_density_curve,
)
from comerc.formats.shared_reads import shared_image, shared_value
from comerc.formats.sources import ImageSource
from comerc.formats.transforms.chain import read_registration
from comerc.space.registration import Direction, End, Registration
from comerc.space.structures import Structure
from comerc.space.volume import Provenance, Volume

FAR_ABOVE_PRESCRIPTION = 2.5
FAR_BELOW_PRESCRIPTION = 0.1
MAX_DOSE_GY = 1e12
ROUNDING_SHARE = 1e-3  # of the highest dose: negative values this small come from resampling


@dataclass(frozen=True, kw_only=True, eq=False)
class Inputs:
    """Everything that was read for one case, in patient coordinates.

    Attributes:
        dose: In Gy.
        anatomy: The dose's CT in HU if there is a ``curve``, or else its density in g/cm3. It is
            None for a uniform density.
        curve: The conversion from HU to g/cm3.
        registration: None if the dose is only to be regridded.
        target: The image whose grid the result is to have, if one was given.
        structures: Those on either anatomy. ``case.structures`` adds them to what is read here.
        compared_structures: Those of the dose's anatomy that serve only to check the registration.
        provenance: The name and digest of each input, by its role in the certificate.
        warnings: What the user should know of the inputs.
        approximations: How the inputs differ from what their files state, and by how much.
    """

    dose: Volume
    anatomy: Volume | None
    curve: DensityCurve | None
    registration: Registration | None
    target: Volume | None
    structures: tuple[Structure, ...] = ()
    compared_structures: tuple[Structure, ...] = ()
    provenance: dict[str, Provenance]
    warnings: tuple[Diagnostic, ...]
    approximations: tuple[Diagnostic, ...] = ()

    @property
    def files(self) -> list[Path]:
        """Every file that was read."""
        return [path for provenance in self.provenance.values() for path in provenance.files]

    @property
    def dose_type(self) -> str:
        """The DICOM DoseType of the dose, which is PHYSICAL unless its file says otherwise."""
        return _dose_type(self.dose)

    @property
    def target_is_ct(self) -> bool:
        """Whether the target's values are Hounsfield units."""
        return self.target is not None and is_ct(self.target)

    @property
    def source_frame_uid(self) -> str | None:
        """The frame of reference in which the dose was calculated, if that is known."""
        return _source_frame_uid(self.dose, self.anatomy)

    @property
    def target_frame_uid(self) -> str | None:
        """The frame of reference in which the result lies, if that is known."""
        if self.target and self.target.frame_uid:
            return self.target.frame_uid
        if self.registration:
            return self.registration.target_frame_uid
        return self.source_frame_uid


class SourceImages(NamedTuple):
    """The dose and its anatomy, from which the masses follow. ``Inputs`` explains the members."""

    dose: Volume
    anatomy: Volume | None
    curve: DensityCurve | None
    warnings: list[Diagnostic]
    approximations: list[Diagnostic]


def read_source(options: Options, *, is_brachy: bool = False) -> SourceImages:
    """Read and check the dose and its anatomy.

    The options must name plain files: any export has been resolved before. ``is_brachy`` says that
    the dose is one of brachytherapy, which is far above its prescription beside a source.

    Raises:
        InputError: One of them cannot be read, or they do not belong together.
    """
    dose = sources.read_dose(options.dose, options.dose_scale_gy)
    dose, warnings = _checked_dose(dose, options.prescribed_gy, is_brachy)
    approximations = [found for found in warnings if found.kind == "negative_doses_zeroed"]
    approximations += dose.geometry.approximations_of("the dose")
    anatomy, curve = _read_anatomy(options)
    if anatomy:
        approximations += anatomy.geometry.approximations_of("the CT" if curve else "the density")
    if anatomy and curve:
        warnings += check_ct(anatomy, curve)
    if anatomy:
        remedy = Diagnostic.of("give_own_ct", "Give the CT on which this dose was calculated.")
        _require_one_frame(dose.name, dose.frame_uid, anatomy, remedy)
    return SourceImages(dose, anatomy, curve, warnings, approximations)


def read_inputs(options: Options, source: SourceImages) -> Inputs:
    """Read the target and the registration, and return them with the source that they fit.

    Raises:
        InputError: An input cannot be read, or does not belong with the others.
    """
    dose, anatomy, curve = source.dose, source.anatomy, source.curve
    warnings = list(source.warnings)
    approximations = list(source.approximations)
    source_uid = _source_frame_uid(dose, anatomy)
    target = None if options.target is None else read_target(options.target)
    registration = _read_registration(options, _end(anatomy, source_uid), _end(target))
    if registration:
        warnings += registration.warnings
        approximations += registration.approximations
    elif target:
        remedy = Diagnostic.of(
            "give_registration",
            "Give the registration between them with {option.registration}, {option.push} or "
            "{option.pull}.",
        )
        _require_one_frame(dose.name, source_uid, target, remedy)

    images = [image for image in (dose, anatomy, target) if image]
    warnings += _patient_warnings(images)
    readers_warnings = dict.fromkeys(warning for image in images for warning in image.warnings)
    by_role = {
        "dose": dose,
        "ct" if curve else "density": anatomy,
        "density_curve": curve,
        "registration": registration,
        "target": target,
    }
    return Inputs(
        dose=dose,
        anatomy=anatomy,
        curve=curve,
        registration=registration,
        target=target,
        provenance={
            role: read.provenance for role, read in by_role.items() if read and read.provenance
        },
        warnings=(*readers_warnings, *warnings),
        approximations=tuple(approximations),
    )


def _source_frame_uid(dose: Volume, anatomy: Volume | None) -> str | None:
    return dose.frame_uid or (anatomy.frame_uid if anatomy else None)


def _dose_type(dose: Volume) -> str:
    if dose.tags:
        return str(dose.tags.get("DoseType", "PHYSICAL"))
    # The header of an image that holds a sum of mixed dose types names this unit.
    return "EFFECTIVE" if "Gy(RBE)" in (dose.note or "") else "PHYSICAL"


def _checked_dose(
    dose: Volume, prescription_gy: float, is_brachy: bool
) -> tuple[Volume, list[Diagnostic]]:
    """Return the dose with slightly negative values set to zero, and the warnings about it."""
    lowest_gy = dose.values.min()
    highest_gy = dose.values.max()
    dose_type = _dose_type(dose)
    if dose_type == "ERROR":
        raise refusal(
            "dose_is_difference",
            "{file}: its DoseType is ERROR, a difference. Give a dose.",
            file=dose.name,
        )
    if lowest_gy < -ROUNDING_SHARE * max(highest_gy, 0):
        raise refusal(
            "dose_negative",
            "{file}: it falls to {lowest_gy:.4g} at {example_lps_mm:position}, and a dose cannot "
            "be negative. Check that this is the dose, and not the CT or a difference.",
            file=dose.name,
            lowest_gy=lowest_gy,
            example_lps_mm=dose.geometry.centres_lps_mm(np.array([dose.values.argmin()]))[:, 0],
        )
    if highest_gy > MAX_DOSE_GY:
        raise refusal(
            "dose_past_any_gray",
            "{file}: it reaches {highest:.3g}, which is no dose in Gy. Give the Gy that a value "
            "of 1 stands for with {option.dose_scale}.",
            file=dose.name,
            highest=highest_gy,
        )
    warnings = []
    if lowest_gy < 0:
        dose = replace(dose, values=np.maximum(dose.values, 0.0))
        warning = Diagnostic.of(
            "negative_doses_zeroed",
            "Negative doses, down to {lowest_gy:.2g} Gy, were set to zero.",
            lowest_gy=lowest_gy,
        )
        warnings.append(warning)
    if warning_of_scale := _scale_warning(highest_gy, prescription_gy, is_brachy):
        warnings.append(warning_of_scale)
    if dose_type != "PHYSICAL":
        warning = Diagnostic.of(
            "dose_not_physical",
            "The DoseType is {dose_type}: what is conserved is mass times that dose, not physical "
            "energy.{advice}",
            dose_type=dose_type,
            advice=" Do not add the result to a PHYSICAL dose.",  # a mixed sum leaves this out
        )
        warnings.append(warning)
    return dose, warnings


def _scale_warning(highest_gy: float, prescription_gy: float, is_brachy: bool) -> Diagnostic | None:
    """Return a warning if the highest dose is nowhere near the prescription."""
    if highest_gy <= 0:
        return Diagnostic.of("dose_all_zero", "The dose is zero everywhere, and so is the result.")
    if highest_gy > FAR_ABOVE_PRESCRIPTION * prescription_gy and not is_brachy:
        return Diagnostic.of(
            "dose_far_above_prescription",
            "The highest dose, {highest_gy:.4g} Gy, is far above the prescription of "
            "{prescription_gy:g} Gy. If the file is in cGy, give {option.dose_scale:0.01}.",
            highest_gy=highest_gy,
            prescription_gy=prescription_gy,
        )
    if highest_gy < FAR_BELOW_PRESCRIPTION * prescription_gy:
        return Diagnostic.of(
            "dose_far_below_prescription",
            "The highest dose, {highest_gy:.4g} Gy, is far below the prescription of "
            "{prescription_gy:g} Gy, so the tolerances are loose for it. For one fraction or "
            "beam, give that part's prescription.",
            highest_gy=highest_gy,
            prescription_gy=prescription_gy,
        )
    return None


def _read_anatomy(options: Options) -> tuple[Volume | None, DensityCurve | None]:
    """Return the CT and its curve, or the density image and no curve, or neither."""
    if options.density is not None:
        density = sources.read_scalar_image(options.density, "density")
        low = float(density.values.min())
        high = float(density.values.max())
        if low < 0 or not 0 < high <= MAX_DENSITY_G_CM3:
            raise refusal(
                "not_densities",
                "{file}: its values, from {low:g} to {high:g}, are not densities in g/cm3. Give "
                "Hounsfield units with {option.ct}, and divide kg/m3 by 1000.",
                file=density.name,
                low=low,
                high=high,
            )
        return density, None
    if options.ct is None:
        return None, None
    curve = DEFAULT_CURVE
    if options.density_curve is not None:
        curve = read_density_curve(sources.existing(options.density_curve))
    return _read_ct(options.ct), curve


def _read_ct(source: ImageSource) -> Volume:
    ct = shared_image("ct", source, partial(sources.read_ct_image, source))
    if ct.file_format != "dicom" and not np.isfinite(ct.values).all():  # read as a target
        return sources.read_ct_image(source)
    return ct


def read_target(source: ImageSource) -> Volume:
    """Return the image whose grid the result is to have. The rows of a table share one reading."""
    return shared_image("target", source, partial(sources.read_target, source))


def _end(image: Volume | None, frame_uid: str | None = None) -> End:
    """Return what a DICOM registration can recognise of the anatomy at one of its ends."""
    if image is None or image.file_format != "dicom":
        return End(frame_uid)
    return End(frame_uid or image.frame_uid, image.provenance.files)


def _read_registration(options: Options, dose: End, target: End) -> Registration | None:
    in_voxels = options.field_units == "voxels"
    for source, direction in (
        (options.push, Direction.PUSH),
        (options.pull, Direction.PULL),
        (options.registration, None),
    ):
        if source is not None:
            read = partial(
                read_registration, source, direction, dose=dose, target=target, in_voxels=in_voxels
            )
            if not isinstance(source, Path):
                return read()
            return shared_value("registration", (source, direction, dose, target, in_voxels), read)
    return None


def _require_one_frame(
    dose_name: str, dose_uid: str | None, image: Volume, remedy: Diagnostic
) -> None:
    """Refuse an image whose frame of reference is known to differ from the dose's."""
    if dose_uid and image.frame_uid and dose_uid != image.frame_uid:
        raise refusal(
            "image_in_another_frame",
            "{file}: its frame of reference is {frame_uid}, but that of the dose {dose} is "
            "{dose_frame_uid}. {remedy}",
            file=image.name,
            frame_uid=image.frame_uid,
            dose=dose_name,
            dose_frame_uid=dose_uid,
            remedy=remedy,
        )


def _patient_warnings(images: list[Volume]) -> list[Diagnostic]:
    patient_ids = {str(image.tags.get("PatientID", "")) for image in images if image.tags}
    if len(patient_ids - {""}) < 2:
        return []
    warning = Diagnostic.of(
        "inputs_of_several_patients",
        "The DICOM inputs have different patient IDs. Check that they belong together.",
    )
    return [warning]
