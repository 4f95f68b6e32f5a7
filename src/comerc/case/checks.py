"""The checks that are made before any transport, whichever method is to run.

Each check adds its measurements to the certificate. A fault that leaves nothing to compute is
refused. A deformation that cannot be trusted is a reason to abstain. Anything less is a warning.
"""

import math
import os
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from comerc.case.inputs import Inputs
from comerc.diagnostics import Diagnostic, Reader, worded_all
from comerc.errors import refusal
from comerc.formats.density_curve import DEFAULT_CURVE
from comerc.space.geometry import Geometry, cell_volumes_cm3
from comerc.space.registration import Motion
from comerc.space.totals import ordered_total
from comerc.space.volume import Volume
from comerc_frozen.stable import Bools, Document, Floats, ordered_sum

TISSUE_G_CM3 = 0.1  # lighter voxels count as air, where a field may fold or be undefined
MAX_DOSE_SHARE_BEYOND_IMAGE = 0.9
MAX_ENERGY_SHARE_BEYOND_FIELD = 0.9
PLAUSIBLE_JACOBIANS = (0.1, 10.0)
NOTABLE_VOLUME_RATIO = 4  # of a dose voxel to a target voxel
DIRECTION_PROBES = 200_000
BYTES_PER_SOURCE_VOXEL = 130
BYTES_PER_TARGET_VOXEL = 330


@dataclass(frozen=True, kw_only=True)
class Reason:
    """One reason to abstain.

    Attributes:
        code: The certificate's name for this kind of reason, such as ``"fold"``.
        message: Why no dose is released.
        remedy: What to try.
        position_lps_mm: Where the fault is greatest, if it has a place.
    """

    code: str
    message: Diagnostic
    remedy: Diagnostic
    position_lps_mm: tuple[float, ...] | None = None

    def worded(self, reader: Reader) -> str:
        """Return the message and the remedy as one text."""
        both = Diagnostic.of("reason", "{why} {remedy}", why=self.message, remedy=self.remedy)
        return both.worded(reader)

    def document(self) -> Document:
        """Return the reason as a certificate stores it."""
        message, remedy = worded_all((self.message, self.remedy), Reader.COMMAND_LINE)
        return {
            "code": self.code,
            "message": message,
            "remedy": remedy,
            "position_lps_mm": list(self.position_lps_mm) if self.position_lps_mm else None,
        }


@dataclass(kw_only=True)
class CheckResults:
    """What the checks have found so far. Each check adds to it.

    Attributes:
        measured: The certificate's ``checks``.
        warnings: What the user should look at.
        reasons: The reasons to abstain.
        approximations: The steps that a proof would not cover. See ``case.approximations``.
        field_has_hole: Whether the field is undefined beneath the skin, within its region of view.
        pull_covers_target: Whether a pull field covers the whole target. Tissue that lies beyond
            such a field lies beyond the target too, and is no fault of the field.
    """

    measured: Document = field(default_factory=dict)
    warnings: list[Diagnostic] = field(default_factory=list)
    reasons: list[Reason] = field(default_factory=list)
    approximations: list[Diagnostic] = field(default_factory=list)
    field_has_hole: bool = False
    pull_covers_target: bool = False


@dataclass(frozen=True, kw_only=True, eq=False)
class SourceVoxels:
    """The dose, density and mass of each voxel of the dose grid, as flat arrays."""

    geometry: Geometry
    dose_gy: Floats
    density_g_cm3: Floats
    mass_g: Floats

    @cached_property
    def tissue(self) -> Bools:
        """The voxels that are not air. In a very light phantom, the threshold is scaled down."""
        return self.density_g_cm3 >= TISSUE_G_CM3 * min(1.0, float(self.density_g_cm3.max()))

    def centre_lps_mm(self, cell: int | np.intp) -> tuple[float, ...]:
        """Return the centre of the voxel with this flat index, rounded to a micrometre."""
        return tuple(self.geometry.centres_lps_mm(np.array([cell]))[:, 0].round(3).tolist())

    def amount(self, cells: Bools) -> Document:
        """Return the number, mass, share of the energy and highest dose of these voxels."""
        energy_mj = ordered_sum(self.mass_g[cells] * self.dose_gy[cells])
        return {
            "voxels": int(np.count_nonzero(cells)),
            "mass_g": ordered_sum(self.mass_g[cells]),
            "energy_share": _share(energy_mj, self.mass_g, self.dose_gy),
            "max_dose_gy": float(self.dose_gy[cells].max(initial=0.0)),
        }

    def hottest_lps_mm(self, cells: Bools) -> tuple[float, ...]:
        """Return the centre of the voxel that has the highest dose among these."""
        return self.centre_lps_mm(np.where(cells, self.dose_gy, -1.0).argmax())


def _share(part: float, weights: Floats, dose_gy: Floats) -> float:
    """Return a part as a share of the ``ordered_sum`` of the weighted doses."""
    return part / ordered_total(dose_gy, weights) if part else 0.0


def amount_phrase(amount: Document) -> Diagnostic:
    """Return the result of ``SourceVoxels.amount`` as a phrase for a message."""
    return Diagnostic.of(
        "amount_of_tissue",
        "{voxels:,} dose voxel(s) ({mass_g:.3g} g, {energy_share:percent} of the energy, up to "
        "{max_dose_gy:.3g} Gy)",
        voxels=amount["voxels"],
        mass_g=amount["mass_g"],
        energy_share=amount["energy_share"],
        max_dose_gy=amount["max_dose_gy"],
    )


def extent_phrase(points_lps_mm: Floats) -> Diagnostic:
    """Return the box around points of shape (3, n) as a phrase for a message."""
    return Diagnostic.of(
        "extent",
        "{lower_lps_mm:position} to {upper_lps_mm:position}",
        lower_lps_mm=points_lps_mm.min(axis=1),
        upper_lps_mm=points_lps_mm.max(axis=1),
    )


def check_image_coverage(
    dose: Volume, image: Volume, covered_shares: Floats, findings: CheckResults
) -> None:
    """Measure how much of the dose lies outside the CT or density image, where it has no mass.

    ``covered_shares`` holds the share of each dose voxel's volume that the image covers.

    Raises:
        InputError: The image misses nearly all of the dose.
    """
    dose_gy = dose.values.ravel()
    volumes_cm3 = cell_volumes_cm3(dose.geometry.grid)
    lacking = np.flatnonzero(covered_shares <= 0.999)
    missing_shares = 1.0 - covered_shares.ravel()[lacking]
    missing_gy_cm3 = ordered_sum(dose_gy[lacking] * volumes_cm3[lacking] * missing_shares)
    share = _share(missing_gy_cm3, volumes_cm3, dose_gy)
    outside = np.zeros(dose_gy.size, dtype=np.bool_)
    outside[lacking] = missing_shares == 1
    highest_gy = float(dose_gy[outside].max(initial=0.0))
    findings.measured["beyond_image"] = {
        "voxels": int(np.count_nonzero(outside)),
        "integral_dose_share": share,
        "max_dose_gy": highest_gy,
    }
    if outside.all() or share > MAX_DOSE_SHARE_BEYOND_IMAGE:
        raise refusal(
            "image_misses_dose",
            "{file}: it spans {image_extent}, which misses {share:percent} of the dose {dose}, at "
            "{dose_extent}. Give the image on which this dose was calculated.",
            file=image.name,
            image_extent=extent_phrase(image.geometry.corners_lps_mm()),
            share=1.0 if outside.all() else share,
            dose=dose.name,
            dose_extent=extent_phrase(dose.geometry.corners_lps_mm()),
        )
    if outside.any():
        warning = Diagnostic.of(
            "dose_outside_image",
            "{share:percent} of the integral dose lies outside the CT or density image. The "
            "{voxels:,} voxel(s) wholly outside it, with up to {max_dose_gy:.3g} Gy, have no mass "
            "and are left out of the result.",
            share=share,
            voxels=np.count_nonzero(outside),
            max_dose_gy=highest_gy,
        )
        findings.warnings.append(warning)


def check_field_coverage(
    name: str, beyond: Bools, undefined: Bools, source_voxels: SourceVoxels, findings: CheckResults
) -> None:
    """Measure how much tissue the field called ``name`` does not cover.

    ``beyond`` marks the dose voxels outside the field's grid, and ``undefined`` those where it
    holds no number. Both are moved like the nearest point that the field does cover.

    Raises:
        InputError: The field has a hole in tissue, or misses nearly all of the energy.
    """
    holes = undefined & source_voxels.tissue
    if findings.field_has_hole and holes.any():
        raise refusal(
            "field_undefined_in_tissue",
            "{file}: the field is undefined (NaN or infinite) at {amount} of tissue, for example "
            "at {example_lps_mm:position}. Register again over the whole dose grid, or crop the "
            "dose.",
            file=name,
            amount=amount_phrase(source_voxels.amount(holes)),
            example_lps_mm=source_voxels.hottest_lps_mm(holes),
        )
    has_mass = source_voxels.mass_g > 0
    uncovered = (beyond | undefined) & has_mass
    amount = source_voxels.amount(uncovered)
    findings.measured["beyond_field"] = amount
    if findings.pull_covers_target and not (undefined & has_mass).any():
        return
    if uncovered[has_mass].all() or amount["energy_share"] > MAX_ENERGY_SHARE_BEYOND_FIELD:
        raise refusal(
            "field_misses_dose",
            "{file}: the field does not cover {amount}, at {extent}. Check that it belongs to "
            "this dose, and whether it is a {option.push} or a {option.pull}.",
            file=name,
            amount=amount_phrase(amount),
            extent=extent_phrase(source_voxels.geometry.corners_lps_mm()),
        )
    if amount["voxels"]:
        in_tissue = uncovered & source_voxels.tissue
        warning = Diagnostic.of(
            "dose_outside_field",
            "The field does not cover {amount}, for example at {example_lps_mm:position}. They "
            "were moved like the nearest point that it does cover, which is a guess.",
            amount=amount_phrase(amount),
            example_lps_mm=source_voxels.hottest_lps_mm(
                in_tissue if in_tissue.any() else uncovered
            ),
        )
        findings.warnings.append(warning)
        approximation = Diagnostic.of(
            "field_continued",
            "The field was continued from its nearest vectors over {amount}.",
            amount=amount_phrase(amount),
        )
        findings.approximations.append(approximation)


def check_volume_change(low: float, high: float, findings: CheckResults) -> None:
    """Warn if the lowest or highest Jacobian determinant in tissue is one that no anatomy has."""
    if low < PLAUSIBLE_JACOBIANS[0] or high > PLAUSIBLE_JACOBIANS[1]:
        warning = Diagnostic.of(
            "implausible_jacobian",
            "The Jacobian in tissue runs from {low:.3g} to {high:.3g}, a change of volume that "
            "anatomy does not make. Check the registration.",
            low=low,
            high=high,
        )
        findings.warnings.append(warning)


def is_needlessly_fine(target: Geometry, source: Geometry) -> bool:
    """Return whether the target's voxels are several times smaller than the dose's."""
    return bool(source.spacing_mm.prod() / target.spacing_mm.prod() >= NOTABLE_VOLUME_RATIO)


def matching_spacing_mm(source: Geometry) -> float:
    """Return the side of a cube with the volume of a dose voxel, to two digits."""
    return float(f"{source.spacing_mm.prod() ** (1 / 3):.2g}")


def check_target_size(
    name: str, source: Geometry, target: Geometry, if_too_fine: str, findings: CheckResults
) -> None:
    """Warn of a target that is needlessly fine. ``if_too_fine`` says what comes of one.

    Raises:
        InputError: The case needs more memory than this machine has.
    """
    needed_bytes = (
        BYTES_PER_SOURCE_VOXEL * source.grid.size + BYTES_PER_TARGET_VOXEL * target.grid.size
    )
    memory = Diagnostic.of(
        "memory_needed",
        "{voxels:,} target voxels need about {gib:.1f} GiB",
        voxels=target.grid.size,
        gib=needed_bytes / 2**30,
    )
    if needed_bytes > installed_memory_bytes():
        raise refusal(
            "target_past_memory",
            "{file}: {memory}, more than this machine has. Give a coarser {option.spacing} or a "
            "smaller {option.target}.",
            file=name,
            memory=memory,
        )
    if is_needlessly_fine(target, source):
        warning = Diagnostic.of(
            "target_finer_than_dose",
            "The target's voxels are {volume_ratio:.0f} times smaller than the dose's, so "
            "{effect}; {memory}. {option.spacing:{spacing_mm:.3g}} covers the same region at the "
            "dose's resolution.",
            volume_ratio=source.spacing_mm.prod() / target.spacing_mm.prod(),
            effect=if_too_fine,
            memory=memory,
            spacing_mm=matching_spacing_mm(source),
        )
        findings.warnings.append(warning)


def installed_memory_bytes() -> float:
    """Return the size of this machine's memory, or infinity if the system does not tell."""
    if not hasattr(os, "sysconf"):
        return math.inf
    return os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")


def check_direction(
    inputs: Inputs,
    motion: Motion,
    source_voxels: SourceVoxels,
    findings: CheckResults,
    probes: int = DIRECTION_PROBES,
) -> None:
    """With both anatomies at hand, see whether the opposite motion would match them better."""
    if not (inputs.anatomy and inputs.registration and inputs.target and inputs.target_is_ct):
        return
    cells = np.flatnonzero(source_voxels.mass_g != 0)  # several times as quick as with floats
    cells = cells[:: -(-cells.size // probes)].copy()
    points_mm, curve = source_voxels.geometry.centres_lps_mm(cells), inputs.curve or DEFAULT_CURVE
    moved_mm = motion(points_mm)
    either_way = (moved_mm, 2 * points_mm - moved_mm)
    if motion.pulls:  # the points are then taken as the target's
        source = replace(
            inputs.dose, values=source_voxels.density_g_cm3.reshape(inputs.dose.values.shape)
        )
        here, there = (
            curve(inputs.target.nearest(points_mm)),
            [source.nearest(p) for p in either_way],
        )
    else:
        here, there = (
            source_voxels.density_g_cm3[cells],
            [curve(inputs.target.nearest(p)) for p in either_way],
        )
    gaps = np.abs(np.array(there) - here)
    gaps = gaps[:, np.isfinite(gaps).all(axis=0)]
    if gaps.shape[1] < 0.1 * cells.size:
        return
    given, opposite = (ordered_sum(row) / row.size for row in gaps)
    findings.measured["density_mismatch_g_cm3"] = {"as_given": given, "reversed": opposite}
    if given > 1.1 * opposite + 1e-4:
        warning = Diagnostic.of(
            "registration_reversed",
            "The registration may point the wrong way. The dose's anatomy differs from the target "
            "CT by {given_g_cm3:.3g} g/cm3 on average after it, but by {reversed_g_cm3:.3g} with "
            "its motion reversed. Check {option.push} against {option.pull}.",
            given_g_cm3=given,
            reversed_g_cm3=opposite,
        )
        findings.warnings.append(warning)
