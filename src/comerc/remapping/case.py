"""Load and check one case: options in, a frozen ``Problem`` and all that was found out."""

from dataclasses import dataclass, replace

import numpy as np

from comerc.errors import InputError
from comerc.imaging.density import mean_density
from comerc.imaging.dicom_dose import DoseIdentity
from comerc.imaging.geometry import Geometry, blocks
from comerc.remapping import checks
from comerc.remapping.checks import Findings, Matter, Reason
from comerc.remapping.inputs import Inputs, read_inputs
from comerc.remapping.motion import Motion, prepare_motion
from comerc.remapping.options import Options
from comerc.remapping.target import target_geometry
from comerc_frozen.endpoints import eligible_cells
from comerc_frozen.settings import Settings
from comerc_frozen.stable import Document
from comerc_frozen.transport import Field, Problem


@dataclass(frozen=True, kw_only=True, eq=False)
class Case:
    """A case that is ready to be sampled, unless it has ``obstacles``."""

    options: Options
    inputs: Inputs
    matter: Matter
    motion: Motion
    target: Geometry
    problem: Problem
    settings: Settings
    measured: Document  # by the checks, for the certificate
    warnings: tuple[str, ...]
    obstacles: tuple[Reason, ...]  # reasons to abstain that are known before any sampling

    @property
    def seed(self) -> str:
        """The root of this case's random shifts. It is none of the study's."""
        return f"remap/{self.options.seed or 0}"

    @property
    def density_description(self) -> str:
        """Where the mass came from, in words."""
        if self.inputs.curve:
            return f"CT, through {self.inputs.curve.name}"
        uniform_g_cm3 = self.options.uniform_density_g_cm3
        return f"uniform, {uniform_g_cm3:g} g/cm3" if uniform_g_cm3 else "density image"

    @property
    def identity(self) -> DoseIdentity:
        """What an RT Dose of the result says about itself."""
        inputs = self.inputs
        owners = (image.tags for image in (inputs.target, inputs.dose, inputs.anatomy) if image)
        return DoseIdentity(
            dose_tags=inputs.dose.tags,
            target_tags=next(filter(None, owners), None),
            frame_uid=inputs.target_frame_uid,
            transform=self.motion.dicom_term if inputs.registration else "NONE",
            registration=inputs.registration.sop if inputs.registration else None,
        )


def load_case(options: Options) -> Case:
    """Read the inputs and make every check that needs no sampling.

    Raises:
        InputError: An input cannot be used. The message names it, the cause and the remedy.
    """
    inputs = read_inputs(options)
    findings = Findings(warnings=list(inputs.warnings))
    source = inputs.dose.geometry
    matter = _matter(inputs, options, findings)
    motion = _motion(inputs, matter, findings)
    target = target_geometry(inputs.target, source, motion, options.spacing_mm)
    checks.check_target_size((inputs.target or inputs.dose).name, source, target, findings)
    if options.spacing_mm is None and not (inputs.target or inputs.dose).geometry.is_even:
        findings.warnings.append(
            "The slices that the result should follow are unevenly spaced, which an image file "
            "cannot hold. It has even slices of the thinnest spacing over the same region."
        )
    problem = Problem.from_fields(
        source=source.grid,
        density_g_cm3=matter.density_g_cm3.reshape(source.grid.shape),
        dose_gy=inputs.dose.values,
        deformation=motion.between_grids(source, target),
        target=target.grid,
    )
    rough = _by_centres(problem)
    if not rough.mass_g.any() and not findings.reasons:
        _refuse_disjoint_target(inputs, motion, target)
    return Case(
        options=options,
        inputs=inputs,
        matter=matter,
        motion=motion,
        target=target,
        problem=problem,
        settings=_for_faint_dose(options.settings(), rough),
        measured=findings.measured,
        warnings=tuple(findings.warnings),
        obstacles=tuple(findings.reasons),
    )


def _matter(inputs: Inputs, options: Options, findings: Findings) -> Matter:
    dose, anatomy = inputs.dose, inputs.anatomy
    if anatomy is None:
        density_g_cm3 = np.full(dose.values.shape, options.uniform_density_g_cm3, dtype=np.float64)
    else:
        to_g_cm3 = inputs.curve or (lambda values: values.astype(np.float64))
        density_g_cm3, covered = mean_density(anatomy, to_g_cm3, dose.geometry)
        checks.check_image_coverage(dose, anatomy, covered, findings)
        if not density_g_cm3.any():
            raise InputError(
                f"{anatomy.name}: its density is zero all over the dose {dose.name}. "
                "Give the image on which this dose was calculated."
            )
    return Matter(
        geometry=dose.geometry,
        dose_gy=dose.values.ravel(),
        density_g_cm3=density_g_cm3.ravel(),
        mass_g=density_g_cm3.ravel() * dose.geometry.grid.volumes_cm3(),
    )


def _motion(inputs: Inputs, matter: Matter, findings: Findings) -> Motion:
    motion, survey = prepare_motion(inputs.registration, matter.geometry, matter.tissue)
    if inputs.registration:
        checks.check_field_coverage(inputs.registration.provenance.name, survey, matter, findings)
    checks.check_jacobian(survey, matter, findings)
    if survey.residual_mm is not None:
        checks.check_inverse(survey.residual_mm, matter, findings)
    checks.check_direction(inputs, motion, matter, findings)
    return motion


def _by_centres(problem: Problem) -> Field:
    """A rough result, with each voxel sent whole to where its centre lands."""
    sums = np.zeros((2, problem.target.size + 1))
    for rows in blocks(problem.cells.size):
        lower_mm, widths_mm = problem.source.boxes_mm(problem.cells[rows])
        targets = problem.target.locate(problem.deformation(lower_mm + 0.5 * widths_mm))
        for total, values in zip(sums, problem.quantities, strict=True):
            np.add.at(total, targets, values[rows])
    return Field(sums[:, :-1], sums[:, -1])


def _refuse_disjoint_target(inputs: Inputs, motion: Motion, target: Geometry) -> None:
    dose_mm, target_mm = motion(inputs.dose.geometry.corners_lps_mm()), target.corners_lps_mm()
    raise InputError(
        f"{(inputs.target or inputs.dose).name}: the target spans {checks.extent_text(target_mm)}, "
        f"and no dose voxel lands in it: they land in {checks.extent_text(dose_mm)}. "
        "Check the target, and the registration and its direction."
    )


def _for_faint_dose(settings: Settings, rough: Field) -> Settings:
    """Keep the high-gradient mask from being empty for a beam that barely reaches the target.

    That mask falls back on the steepest quarter of the cells above 5% of the prescription. If
    hardly any cell is well above that, it takes the steepest quarter of all eligible cells. The
    choice is made before sampling, so it depends on the case alone.
    """
    threshold_gy = settings.high_gradient_min_dose_share * settings.prescription_gy
    irradiated = eligible_cells(rough, settings) & (rough.dose_gy >= threshold_gy)
    if np.count_nonzero(irradiated) >= settings.min_mask_cells:
        return settings
    return replace(settings, fallback_min_dose_share=0.0)
