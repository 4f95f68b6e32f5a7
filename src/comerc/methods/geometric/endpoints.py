"""From each voxel's bound to those of the four endpoints, and from tolerances to voxels' goals."""

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from comerc.formats.dicom.dose_writer import STORED_MAX
from comerc.memory import release_free_memory
from comerc.methods.outcome import FLOAT32_STEP, WIDER, written_bound_gy
from comerc.overlaps import summing
from comerc.overlaps.refinement import refine_until, work_limit
from comerc.overlaps.transport import DoseEstimate, Overlaps
from comerc.space.boxes import bounding_box, part_of, slabs_of
from comerc.space.geometry import cell_volumes_cm3
from comerc.space.totals import ordered_total
from comerc_frozen.endpoints import EmptyMaskError, Standard, as_standard, eligible_cells
from comerc_frozen.grid import Grid
from comerc_frozen.settings import PerEndpoint, Settings
from comerc_frozen.stable import Bools, Document, Floats, exact_sum
from comerc_frozen.transport import Field

_RMSE_ENDPOINTS = ("global_rmse", "high_gradient_rmse", "density_gradient_rmse")


@dataclass(frozen=True, kw_only=True, eq=False)
class BoundedDose:
    """A dose on the target, with what is proved of it.

    Attributes:
        standard: The mass, energy and dose, and the masks of the endpoints that follow from them.
        bound_gy: The bound of each voxel.
        masks: The voxels of each endpoint. Those of ``max_abs`` are all that may be eligible.
        bounds_gy: The bound on each endpoint, for the dose as it is written in float32.
        document: The certificate's ``refinement``.
    """

    standard: Standard
    bound_gy: Floats
    masks: dict[str, Bools]
    bounds_gy: PerEndpoint
    document: Document


class _RefinementGoals:
    """Gives each round of refinement the bound that every voxel of the padded target should meet.

    All voxels first aim at the tolerance of ``max_abs``. Once they meet it, the goals are lowered
    in the mask of any RMSE that is still above its tolerance.
    """

    def __init__(
        self, overlaps: Overlaps, grid: Grid, settings: Settings, tolerances_gy: PerEndpoint
    ) -> None:
        self._target = overlaps.target
        self._threads = overlaps.threads
        self._grid = grid
        self._settings = settings
        self._inside = self._target.pad(np.ones(grid.size, dtype=np.bool_))
        self._aims_gy = PerEndpoint._make(
            _aim_gy(tolerance_gy, overlaps.highest_gy) for tolerance_gy in tolerances_gy
        )
        self._goals_gy = np.full(1, self._aims_gy.max_abs)  # one for all, until some are lowered
        self._counted = self._inside  # the voxels that may be eligible in the latest round
        self.latest: BoundedDose | None = None  # that of the latest round, if it was computed

    def of_round(self, overlaps: Overlaps, estimate: DoseEstimate) -> Floats:
        """Return each voxel's goal in Gy. It is infinite for a voxel that needs no refinement."""
        self.latest = None
        counted = self._counted = self._may_be_eligible(estimate)
        if min(self._aims_gy) <= 0:  # writing the dose alone would be past a tolerance
            return np.full(counted.size, np.inf)
        # An RMS cannot exceed the largest bound, so it need not be found while that is small.
        largest_gy = estimate.bound_gy.max(where=counted, initial=0.0)
        is_met = not (counted & (estimate.bound_gy > self._goals_gy)).any()
        if is_met and largest_gy > min(self._aims_gy):
            overlaps.drop_factors()  # the masks need much memory, and few runs go on from here
            self.latest = self.bounded(*self.cropped(estimate))
            self._lower_goals_for_rmses(self.latest)
        elif is_met:  # every endpoint is within its tolerance
            return np.broadcast_to(np.inf, counted.size)
        return np.where(counted, self._goals_gy, np.inf)

    def cropped(self, estimate: DoseEstimate) -> tuple[Field, Floats]:
        """Return the estimate's mass and energy on the target's own grid, and its bound in Gy."""
        sums = estimate.sums[:, summing.MASS : summing.ENERGY + 1].T
        inside = np.zeros((len(sums), self._grid.size))
        bound_gy = np.zeros(self._grid.size)
        pairs = zip((*sums, estimate.bound_gy), (*inside, bound_gy), strict=True)
        list(self._threads.each(lambda pair: self._target.crop(*pair), pairs))
        outside = np.array([exact_sum(quantity[~self._inside]) for quantity in sums])
        return Field(inside, outside), bound_gy

    def bounded(self, field: Field, bound_gy: Floats) -> BoundedDose:
        """Return the latest round's ``cropped`` estimate, with the bounds of the four endpoints."""
        with self._threads.beside(partial(_standard_of, field, self._grid, self._settings)) as wait:
            counted = self._target.crop(self._counted)
            written_gy = written_bound_gy(bound_gy, field.dose_gy)
            largest_gy = written_gy.max(where=counted, initial=0.0)
            largest_with_mass_gy = written_gy.max(where=field.mass_g > 0, initial=0.0)
            standard = wait()
        masks = {
            "global_rmse": standard.eligible,
            "high_gradient_rmse": standard.high_gradient,
            "density_gradient_rmse": standard.density_gradient,
        }
        rmses_gy = self._threads.each(
            lambda mask: _rms(written_gy[mask], field.mass_g[mask]), masks.values()
        )
        return BoundedDose(
            standard=standard,
            bound_gy=bound_gy,
            masks=masks | {"max_abs": counted},
            bounds_gy=PerEndpoint(
                **dict(zip(masks, rmses_gy, strict=True)), max_abs=float(largest_gy)
            ),
            document={
                "may_be_eligible_voxels": int(np.count_nonzero(counted)),
                "largest_bound_with_mass_gy": float(largest_with_mass_gy),
            },
        )

    def _may_be_eligible(self, estimate: DoseEstimate) -> Bools:
        """Return the voxels that are eligible in the estimate, or may be in the exact result."""
        heaviest_g = min(
            float(estimate.sums[:, column].max(where=self._inside, initial=0.0))
            for column in (summing.LEAST_MASS, summing.MASS)
        )
        threshold_g = self._settings.eligible_share_of_max_mass * heaviest_g / WIDER
        return np.asarray(self._inside & (estimate.sums[:, summing.MOST_MASS] > threshold_g))

    def _lower_goals_for_rmses(self, dose: BoundedDose) -> None:
        for endpoint in _RMSE_ENDPOINTS:
            mask = dose.masks[endpoint]
            bounds_gy = dose.bound_gy[mask]
            mass_g = dose.standard.field.mass_g[mask]
            aim_gy = getattr(self._aims_gy, endpoint)
            if _rms(bounds_gy, mass_g) > aim_gy:
                cap_gy = _cap_for_rms(bounds_gy, mass_g, aim_gy)
                caps_gy = np.where(self._target.pad(mask), cap_gy, np.inf)
                self._goals_gy = np.minimum(self._goals_gy, caps_gy)


class _GridInSlabs(Grid):
    """A grid that gives the same volumes and gradients, with fewer large arrays on the way."""

    def volumes_cm3(self) -> Floats:
        return cell_volumes_cm3(self)

    def gradient_magnitude(self, values: Floats) -> Floats:
        image = values.reshape(self.shape)
        magnitudes = np.empty(self.shape)
        for planes, *across in slabs_of(self):
            first = max(planes.start - 1, 0)
            wider = (slice(first, min(planes.stop + 1, self.shape[0])), *across)
            found = part_of(self, wider).gradient_magnitude(image[wider].ravel())
            found = found.reshape(image[wider].shape)
            magnitudes[planes] = found[planes.start - first : planes.stop - first]
        return magnitudes.ravel()


def _standard_of(field: Field, grid: Grid, settings: Settings) -> Standard:
    """Return what ``as_standard`` does, but take gradients only around the eligible voxels."""
    eligible = eligible_cells(field, settings).reshape(grid.shape)
    if not eligible.any():
        raise EmptyMaskError("eligible")
    box = bounding_box(eligible, margin=1)
    in_box = field.inside.reshape(-1, *grid.shape)[:, *box].reshape(len(field.inside), -1)
    box_grid = _GridInSlabs(part_of(grid, box).axes)
    standard = as_standard(Field(in_box, field.outside), box_grid, settings)

    def on_grid(mask: Bools) -> Bools:
        whole = np.zeros_like(eligible)
        whole[box] = mask.reshape(whole[box].shape)
        return whole.ravel()

    return replace(
        standard,
        field=field,
        eligible=eligible.ravel(),
        high_gradient=on_grid(standard.high_gradient),
        density_gradient=on_grid(standard.density_gradient),
    )


def _aim_gy(tolerance_gy: float, highest_gy: float) -> float:
    """Return a tolerance less the room that writing the dose needs.

    Room is left for an RT Dose's 16 bits, unless that would take over a tenth of the tolerance.
    """
    for_rt_dose_gy = min(highest_gy / STORED_MAX, tolerance_gy / 10)
    return tolerance_gy / WIDER**2 - max(for_rt_dose_gy, highest_gy * FLOAT32_STEP)


def _rms(values_gy: Floats, weights_g: Floats) -> float:
    return math.sqrt(ordered_total(weights_g * values_gy * values_gy) / ordered_total(weights_g))


def _cap_for_rms(bounds_gy: Floats, weights_g: Floats, aim_gy: float) -> float:
    """Return a level to which the larger bounds can be brought down for the RMS to meet the aim."""
    order = np.argsort(bounds_gy, kind="stable")
    rising_gy = bounds_gy[order]
    shares = weights_g[order] / ordered_total(weights_g)
    # The mean square if every bound above this one were brought down to it.
    up_to_here_gy2 = np.cumsum(shares * rising_gy * rising_gy)
    capped_gy2 = up_to_here_gy2 + (1 - np.cumsum(shares)) * rising_gy * rising_gy
    within = np.flatnonzero(capped_gy2 <= aim_gy * aim_gy)
    highest_cap_gy = float(rising_gy[within[-1]]) if within.size else 0.0
    return 0.98 * max(aim_gy, highest_cap_gy)


def bound_dose(
    overlaps: Overlaps,
    grid: Grid,
    settings: Settings,
    tolerances_gy: PerEndpoint,
) -> BoundedDose:
    """Refine the overlaps until the four bounds are within tolerance or the work limit is met.

    Raises:
        EmptyMaskError: An endpoint has no voxel in which to be measured.
    """
    goals = _RefinementGoals(overlaps, grid, settings, tolerances_gy)
    estimate, rounds = refine_until(overlaps, partial(goals.of_round, overlaps))
    work = {"pieces": overlaps.sub_boxes, "piece_limit": work_limit(overlaps), "rounds": rounds}
    del overlaps  # they are the largest thing in memory, and are freed if the caller has let go
    release_free_memory(grid.size)
    dose = goals.latest
    if dose is None:
        field, bound_gy = goals.cropped(estimate)
        del estimate  # what follows can then use its memory
        dose = goals.bounded(field, bound_gy)
    return replace(dose, document=dose.document | work)
