"""Survey a deformation with the overlap kernels, which need no inverse of it.

The geometric method surveys every case in this way. The sampled method comes here only to measure
a fold that its own survey has found.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from comerc.case.load import RemapCase
from comerc.case.target import preimage_lattice
from comerc.compiling import is_compiled, watching
from comerc.diagnostics import Diagnostic
from comerc.methods.outcome import RunSettings
from comerc.methods.survey import JacobianSurvey, jacobians_of_push, survey_matrix
from comerc.methods.voxel_survey import survey_chain_voxels, survey_field_voxels
from comerc.overlaps import folding, summing
from comerc.overlaps.chain import ChainMap
from comerc.overlaps.encoding import pulled_from_mm
from comerc.overlaps.field import FieldMap
from comerc.overlaps.padding import PaddedGrid
from comerc.overlaps.transport import Overlaps
from comerc.overlaps.traversal import clip_voxels
from comerc.space.chains import TransformChain
from comerc.space.displacement import DisplacementField
from comerc.space.geometry import Geometry, grid_ends_mm
from comerc.space.registration import in_frames
from comerc_frozen.grid import Grid
from comerc_frozen.stable import Bools, Floats, Ints

_VOXELS_PER_TASK = 1024  # in the measuring of folds


@dataclass(frozen=True, kw_only=True, eq=False)
class FoldSurvey(JacobianSurvey):
    """A survey that also measures folds.

    Attributes:
        least_jacobian: That of the map as it was given, over the whole traversed grid.
        may_fold: The dose voxels in which a fold cannot be ruled out.
        fold_landings: For a push by a field, the target voxels in which a fold may land.
        folded_share: The share of each dose voxel's mass that is folded, from a sample of points.
        leaves_grid: The dose voxels that leave the grid of a later member of a chain.
    """

    least_jacobian: float
    may_fold: Bools
    fold_landings: Bools | None
    folded_share: Floats
    leaves_grid: Bools


@dataclass(frozen=True, kw_only=True, eq=False)
class _PullSurvey(FoldSurvey):
    """The survey of a pull. Its two arrays of Jacobians are the pull's own, on the traversed grid.

    Attributes:
        source: The padded grid of the dose.
        landings: The cell of that grid in which each traversed voxel's centre lands.
    """

    source: PaddedGrid
    landings: Ints

    def jacobians_in(self, dose_voxels: Bools) -> tuple[Floats, Floats]:
        """Return the push's low and high Jacobians in these voxels, or only their extremes."""
        landed = self.source.pad(dose_voxels)[self.landings]
        lows, highs = self.jacobian_low[landed], self.jacobian_high[landed]
        if lows.size and lows.min() > 0:  # nothing folds, so only the extremes need be inverted
            lows, highs = lows.min(keepdims=True), highs.max(keepdims=True)
        return jacobians_of_push(lows.astype(np.float64), highs.astype(np.float64))


def overlaps_of(case: RemapCase, target: Geometry, run_settings: RunSettings) -> Overlaps:
    """Return the overlaps after the first pass, in which each voxel is one sub-box."""
    mapping = case.motion.mapping
    kind = ChainMap if isinstance(mapping, TransformChain) else FieldMap
    if run_settings.on_note and not is_compiled(clip_voxels, kind):
        note = Diagnostic.of(
            "compiling_kernels",
            "Compiling the geometric kernels. That is done once, in about 10 seconds.",
        )
        run_settings.on_note(note)
    source = case.source_voxels.geometry
    traversed, clipping = (target, source) if case.motion.pulls else (source, target)
    with watching(run_settings.on_progress):
        overlaps = Overlaps(
            source.grid,
            target.grid,
            in_frames(traversed, mapping, clipping),
            pulls=case.motion.pulls,
            mass_g=case.source_voxels.mass_g,
            dose_gy=case.source_voxels.dose_gy,
            threads=run_settings.threads,
            on_progress=run_settings.on_progress,
        )
        overlaps.clip_all()
    return overlaps


def survey_case(case: RemapCase, overlaps: Overlaps) -> FoldSurvey:
    """Return what the deformation does to each dose voxel.

    A push is surveyed in the dose's voxels. A pull is surveyed in the target's, and what is found
    there is credited to the dose voxels that they map onto.
    """
    source = case.source_voxels.geometry
    mapping = case.motion.mapping
    if isinstance(mapping, np.ndarray):
        return _survey_matrix(mapping, source.grid.size)
    if overlaps.pulls:
        overlaps = _fine_enough(case, mapping, overlaps)
    suspects = overlaps.voxels_that_may_fold()
    folded_share, met_by_folds, least_sampled = _measure_folds(overlaps, suspects, source.grid)
    if isinstance(mapping, DisplacementField):
        voxels = survey_field_voxels(case, mapping, overlaps)
    else:
        voxels = survey_chain_voxels(case, mapping, overlaps)
        voxels.jacobians.low[suspects] = np.minimum(voxels.jacobians.low[suspects], least_sampled)
    kind: Callable[..., FoldSurvey]
    if overlaps.pulls:
        beyond = _mapped_onto(overlaps, voxels.beyond, source.grid, 0.5)
        undefined = _mapped_onto(overlaps, voxels.undefined, source.grid, 0.9)
        kind = partial(_PullSurvey, source=overlaps.source, landings=voxels.landings)
        may_fold = met_by_folds
        # A voxel's preimage volumes add up to its own volume and twice the folded ones. Behind a
        # mirror that does not hold: nearly all is folded, and only once.
        if suspects.size and np.linalg.det(mapping.base) > 0:
            folded_share /= 1 + 2 * folded_share
    else:
        kind = FoldSurvey
        beyond = voxels.beyond
        undefined = voxels.undefined
        may_fold = np.zeros(source.grid.size, dtype=np.bool_)
        may_fold[suspects] = True
    return kind(
        beyond=beyond,
        undefined=undefined | voxels.sources_with_gaps,
        jacobian_low=voxels.jacobians.low,
        jacobian_high=voxels.jacobians.high,
        least_jacobian=float(np.nanmin(voxels.jacobians.low)),
        may_fold=may_fold,
        fold_landings=None if overlaps.pulls else met_by_folds,
        folded_share=folded_share,
        leaves_grid=voxels.sources_leaving,
    )


def landings_of(overlaps: Overlaps, source_voxels: Bools) -> Bools:
    """Return the target voxels in which these dose voxels may land."""
    padded = overlaps.source.pad(source_voxels)
    if overlaps.pulls:
        return overlaps.target.crop(overlaps.voxels_meeting(padded))
    return overlaps.target.crop(overlaps.cell_totals(summing.OVERLAP_ERROR, padded) > 0)


def _survey_matrix(matrix: Floats, voxels: int) -> FoldSurvey:
    plain = survey_matrix(matrix, voxels)
    is_mirrored = plain.jacobian_low <= 0
    return FoldSurvey(
        **vars(plain),
        least_jacobian=float(plain.jacobian_low[0]),
        may_fold=is_mirrored,
        fold_landings=None,
        folded_share=np.where(is_mirrored, 1.0, 0.0),
        leaves_grid=plain.beyond,
    )


def _fine_enough(
    case: RemapCase, field: DisplacementField | TransformChain, overlaps: Overlaps
) -> Overlaps:
    """Return a pull's overlaps, or those of a finer lattice if its voxels dwarf the dose's."""
    source = case.source_voxels.geometry
    edges_mm, cells = overlaps.traversed.planes
    widest_mm = [np.diff(edges_mm[axis][: cells[axis] + 1]).max() for axis in range(3)]
    mapped_widths_mm = np.abs(overlaps.base[:3, :3]) * widest_mm
    if (mapped_widths_mm <= 1.5 * source.spacing_mm[:, None]).all():
        return overlaps
    in_source_frame = in_frames(source, field, source)
    box_mm = pulled_from_mm(in_source_frame, grid_ends_mm(source.grid))
    cells_per_mm = (np.abs(in_source_frame.base[:3, :3]) / source.spacing_mm[:, None]).max(axis=0)
    lattice = preimage_lattice(
        box_mm,
        (box_mm[:, 1] - box_mm[:, 0]) * cells_per_mm,
        fewest=1,
        most=2 * max(source.grid.shape) + 16,
        budget=4 * source.grid.size + 1e5,
    )
    run_settings = RunSettings(overlaps.threads.count, on_progress=overlaps.threads.on_progress)
    return overlaps_of(case, replace(source, grid=lattice), run_settings)


def _measure_folds(
    overlaps: Overlaps, suspects: Ints, source: Grid
) -> tuple[Floats, Bools, Floats]:
    """Look for folds in some traversed voxels.

    Returns each source voxel's folded share, the clipping cells that a fold may meet, and the
    least Jacobian that was sampled in each of those voxels, which is infinite if none was.
    """
    met = np.zeros(overlaps.clipping.size, dtype=np.uint8)
    sources = np.zeros((suspects.size, folding.GROUPS), dtype=np.int64)
    volumes_mm3 = np.zeros(sources.shape)
    least_jacobians = np.full(suspects.size, np.inf)

    def run(first: int) -> None:
        rows = slice(first, first + _VOXELS_PER_TASK)
        folding.measure_folds(
            overlaps.threads.workspace(),
            overlaps.motion,
            overlaps.traversed.planes,
            overlaps.clipping.planes,
            met,
            suspects[rows],
            sources[rows],
            volumes_mm3[rows],
            least_jacobians[rows],
        )

    list(overlaps.threads.each(run, range(0, suspects.size, _VOXELS_PER_TASK), "Measuring folds"))
    folded_share = np.broadcast_to(0.0, source.size)
    if suspects.size:
        folded_mm3 = np.bincount(sources.ravel(), volumes_mm3.ravel(), overlaps.source.size)
        folded_share = overlaps.source.crop(folded_mm3) / (1000 * source.volumes_cm3())
    return folded_share, overlaps.clipping.crop(met > 0), least_jacobians


def _mapped_onto(overlaps: Overlaps, target_voxels: Bools, source: Grid, share: float) -> Bools:
    """Return the dose voxels onto more than ``share`` of which a pull maps these target voxels."""
    covered = np.zeros(source.shape, dtype=np.bool_)
    if target_voxels.any():
        padded_mm3 = overlaps.cell_totals(summing.OVERLAP, target_voxels)
        preimages_mm3 = padded_mm3.reshape(overlaps.source.shape)[overlaps.source.window]
        x, y, z = (np.diff(axis.edges_mm) for axis in source.axes)
        for plane, width_mm in enumerate(x):
            covered[plane] = preimages_mm3[plane] * (1 / (width_mm * y[:, None] * z)) > share
    return covered.ravel()
