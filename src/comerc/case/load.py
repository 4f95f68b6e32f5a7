"""Load one case, and make the checks on it that do not depend on the method."""

import copy
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from comerc.case import approximations, checks
from comerc.case.checks import CheckResults, SourceVoxels
from comerc.case.density import approximate_mean_density, are_parallel, exact_mean_density
from comerc.case.exports import resolve_exports
from comerc.case.field_gaps import (
    chain_with_gaps_filled,
    has_hole,
    has_hole_in_tissue,
    with_gaps_filled,
)
from comerc.case.inputs import Inputs, SourceImages, read_inputs, read_source
from comerc.case.options import Options
from comerc.case.resampling import resampling_warnings
from comerc.case.structures import with_structures
from comerc.diagnostics import Diagnostic
from comerc.errors import refusal
from comerc.formats.dicom.common import headers_parsed_once
from comerc.formats.dicom.delivery import Delivery, SopReference
from comerc.formats.dicom.dose_identity import DoseIdentity
from comerc.formats.dose_labels import suspected_quantity
from comerc.space.chains import TransformChain
from comerc.space.geometry import inputs_as_stated, inverse
from comerc.space.reduction import as_one_field
from comerc.space.registration import Direction, Motion, Registration
from comerc_frozen.stable import Bools


@dataclass(frozen=True, kw_only=True, eq=False)
class RemapCase:
    """What every method takes: the dose's voxels, and their motion as it was given.

    Attributes:
        options: The user's, with the prescription filled in.
        inputs: What was read.
        source_voxels: The dose, density and mass of each voxel of the dose grid.
        motion: The deformation. Where a field was undefined, it has its nearest defined value.
        undefined_nodes: The nodes at which a lone field was undefined.
        nodes_shape: The shape of a lone field as it was stored.
        findings: What the checks have found so far. A method goes on with a copy.
        selections: What was selected from exports, for the terminal.
        delivery: What the dose is the dose of.
    """

    options: Options
    inputs: Inputs
    source_voxels: SourceVoxels
    motion: Motion
    undefined_nodes: Bools
    nodes_shape: tuple[int, ...] = ()
    findings: CheckResults
    selections: tuple[Diagnostic, ...]
    delivery: Delivery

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
        images = (inputs.target, inputs.dose, inputs.anatomy)
        used = inputs.registration.sop_instances if inputs.registration else ()
        return DoseIdentity(
            owners=tuple(image.tags for image in images if image and image.tags),
            frame_uid=inputs.target_frame_uid,
            delivery=self.delivery,
            dose_type=inputs.dose_type,
            transform=self.motion.dicom_term if inputs.registration else "NONE",
            registrations=tuple(SopReference(*instance) for instance in used),
            suspected_quantity=suspected_quantity(inputs.dose.note, self.delivery),
        ).with_source(inputs.dose.tags)


def load_case(options: Options, threads: int = 1) -> RemapCase:
    """Read the inputs that the options name, and return the case after the common checks.

    Raises:
        InputError: An input cannot be used. The message names it, the cause and the remedy.
    """
    with (
        headers_parsed_once(),
        resolve_exports(options) as resolved,
        inputs_as_stated(options.reads_as_stated),
        ThreadPoolExecutor(1) as pool,
    ):
        source = read_source(resolved.options, is_brachy=resolved.delivery.is_brachy)
        weigh = partial(_source_voxels, resolved.relabelled(source), options)
        weighed = partial(weigh, threads)
        # A tilted image needs Numba, which cannot safely be imported beside the readers.
        if threads > 1 and source.anatomy and are_parallel(source.anatomy, source.dose.geometry):
            weighed = partial(pool.submit(weigh, threads - 1).result)
        inputs = read_inputs(resolved.options, source)
        inputs = resolved.relabelled(with_structures(inputs, resolved.options))
    options = replace(options, prescription_gy=resolved.options.prescription_gy)
    source_voxels, findings = weighed()
    findings.warnings[:0] = [*resolved.warnings, *inputs.warnings]
    findings.approximations[:0] = inputs.approximations

    case = RemapCase(
        options=options,
        inputs=inputs,
        source_voxels=source_voxels,
        motion=Motion(np.eye(4)),
        undefined_nodes=np.zeros((0, 0, 0), dtype=np.bool_),
        findings=findings,
        selections=resolved.selections,
        delivery=resolved.delivery.with_maximum(float(inputs.dose.values.max())),
    )
    return _with_motion(case, inputs.registration) if inputs.registration else case


def with_one_field(case: RemapCase) -> RemapCase:
    """Return the case with any spline or chain resampled to one field.

    Raises:
        InputError: The members of the chain do not meet.
    """
    registration = case.inputs.registration
    if not (registration and isinstance(registration.mapping, TransformChain)):
        return case
    reduced = as_one_field(registration.provenance.name, registration.mapping.steps)
    resampled = replace(
        registration,
        mapping=reduced.mapping,
        resampling_error_mm=reduced.error_mm,
        extrapolated_nodes=reduced.extrapolated_nodes,
    )
    return _with_motion(
        replace(case, inputs=replace(case.inputs, registration=resampled)), resampled
    )


def _with_motion(case: RemapCase, registration: Registration) -> RemapCase:
    """Return the case with the motion of its registration, whose gaps are filled."""
    name = registration.provenance.name
    stored = registration.mapping
    pulls = registration.direction is Direction.PULL
    findings = copy.deepcopy(case.findings)
    if isinstance(stored, np.ndarray):
        push = inverse(stored) if pulls else stored
        if pulls:
            source = case.source_voxels.geometry
            findings.approximations += approximations.of_inverted_matrix(stored, push, source)
        return replace(case, motion=Motion(push), findings=findings)
    if isinstance(stored, TransformChain):
        chain = chain_with_gaps_filled(name, stored)
        for undefined_nodes in chain.undefined_nodes.values():
            findings.field_has_hole |= has_hole(undefined_nodes)
            findings.approximations += approximations.of_gaps(undefined_nodes)
        return replace(case, motion=Motion(chain, pulls), findings=findings)
    field, undefined_nodes = with_gaps_filled(name, stored)
    findings.field_has_hole = has_hole_in_tissue(
        field, undefined_nodes, case.inputs, case.source_voxels, pulls=pulls
    )
    findings.approximations += approximations.of_gaps(undefined_nodes)
    findings.warnings += resampling_warnings(registration, field, case.source_voxels)
    return replace(
        case,
        motion=Motion(field, pulls),
        undefined_nodes=undefined_nodes,
        nodes_shape=stored.displacement_mm.shape[1:],
        findings=findings,
    )


def _source_voxels(
    source: SourceImages, options: Options, threads: int
) -> tuple[SourceVoxels, CheckResults]:
    """Give each dose voxel the mean density of the anatomy within it, and so its mass."""
    dose = source.dose
    anatomy = source.anatomy
    findings = CheckResults()
    if anatomy is None:
        density_g_cm3 = np.full(dose.values.shape, options.uniform_density_g_cm3, dtype=np.float64)
    else:
        to_g_cm3 = source.curve or (lambda values: values.astype(np.float64))
        if options.reads_as_stated:
            mean = exact_mean_density(anatomy, to_g_cm3, dose.geometry, threads)
        else:
            mean = approximate_mean_density(anatomy, to_g_cm3, dose.geometry, threads)
        density_g_cm3 = mean.g_cm3
        findings.approximations += approximations.of_density(mean.rounding_g_cm3)
        checks.check_image_coverage(dose, anatomy, mean.covered_shares, findings)
        if not density_g_cm3.any():
            raise refusal(
                "no_mass_under_dose",
                "{file}: its density is zero all over the dose {dose}. Give the image on which "
                "this dose was calculated.",
                file=anatomy.name,
                dose=dose.name,
            )
    mass_g = dose.geometry.volumes_cm3()
    mass_g *= density_g_cm3.ravel()
    voxels = SourceVoxels(
        geometry=dose.geometry,
        dose_gy=dose.values.ravel(),
        density_g_cm3=density_g_cm3.ravel(),
        mass_g=mass_g,
    )
    return voxels, findings
