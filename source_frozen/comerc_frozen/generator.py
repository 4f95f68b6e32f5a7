"""The target and shifted generators (sections 2.4 and S4): from a root seed and an id to a case.

Every drawn parameter is rounded before it is used, so the manifest states the case exactly.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from comerc_frozen.acceptance import GenerationError, check_prepared, lattice_mm, least_jacobian
from comerc_frozen.deformations import Affine, Chain, CoupledSine, RadialBump, Stage, Twist
from comerc_frozen.grid import Grid
from comerc_frozen.phantoms import DENSITIES_G_CM3, DOSE_SHARES, make_phantom
from comerc_frozen.protocol import (
    ACCEPTANCE,
    COHORTS,
    SCALING_MAX_LEVELS,
    SCALING_SPACING_RATIO,
    SETTINGS,
    TARGET_RANGES,
    Ranges,
    case_ids,
)
from comerc_frozen.seeds import Stream, derive_seed
from comerc_frozen.stable import Document, Floats, rounded, rounded_triple
from comerc_frozen.transport import Problem

QUANTITIES = ("mass_g", "energy_mj", "target_mass_g", "organ_mass_g")  # rows of a study Problem

_SIGNS = (-1.0, 1.0)


@dataclass(frozen=True, kw_only=True, eq=False)
class Case:
    """A case that has passed its checks."""

    root_seed: str
    seed: str
    problem: Problem
    entry: Document  # its entry in the case manifest: the seed and every drawn parameter


def _draw_affine(stream: Stream, ranges: Ranges, extents_mm: Floats) -> Affine:
    """Scale, then shear, then turn about an axis of uniformly random direction."""
    height, azimuth_rad = stream.uniform((-1.0, 1.0)), stream.uniform((0.0, math.tau))
    ring = math.sqrt(1.0 - height * height)
    axis = np.array([ring * math.cos(azimuth_rad), ring * math.sin(azimuth_rad), height])
    angle_rad = stream.uniform(ranges.affine_rotation_rad)
    cross = np.cross(np.eye(3), axis)
    turn = np.eye(3) + math.sin(angle_rad) * cross + (1.0 - math.cos(angle_rad)) * (cross @ cross)
    shear = np.eye(3)
    shear[np.triu_indices(3, 1)] = stream.uniforms(ranges.affine_shear, 3)
    x, y, z = map(rounded_triple, turn @ shear * stream.uniforms(ranges.affine_scale, 3))
    return Affine(matrix=(x, y, z))


def _draw_sine(stream: Stream, ranges: Ranges, extents_mm: Floats) -> CoupledSine:
    """One period across the source along each axis."""
    shares = stream.uniforms(ranges.sine_amplitude_share, 3)
    return CoupledSine(
        amplitudes_mm=rounded_triple(shares * extents_mm.min()),
        wavenumbers_rad_per_mm=rounded_triple(math.tau / np.roll(extents_mm, -1)),
        phases_rad=rounded_triple(stream.uniforms((0.0, math.tau), 3)),
    )


def _draw_bump(stream: Stream, ranges: Ranges, extents_mm: Floats) -> RadialBump:
    """Outward or inward, with equal chance."""
    return RadialBump(
        centre_mm=rounded_triple(stream.uniforms(ranges.bump_centre_share, 3) * extents_mm),
        width_mm=rounded(stream.uniform(ranges.bump_width_share) * math.fsum(extents_mm) / 3.0),
        peak_mm=rounded(
            stream.choice(_SIGNS) * stream.uniform(ranges.bump_peak_share) * extents_mm.min()
        ),
    )


def _draw_twist(stream: Stream, ranges: Ranges, extents_mm: Floats) -> Twist:
    """About x, y or z, reaching the drawn angle at the source's two end faces."""
    axis = stream.choice((0, 1, 2))
    angle_rad = stream.choice(_SIGNS) * stream.uniform(ranges.twist_angle_rad)
    return Twist(axis=axis, rate_rad_per_mm=rounded(angle_rad / (0.5 * extents_mm[axis])))


_DRAW_STAGE: dict[str, Callable[[Stream, Ranges, Floats], Stage]] = {
    Affine.kind: _draw_affine,
    CoupledSine.kind: _draw_sine,
    RadialBump.kind: _draw_bump,
    Twist.kind: _draw_twist,
}


def draw_deformation(
    stream: Stream, ranges: Ranges, family: str, source: Grid
) -> tuple[Chain, int, float]:
    """The first draw that meets the Jacobian floor, its number, and its least Jacobian."""
    spacing_mm = np.array([axis.step_mm for axis in source.axes])
    extents_mm = spacing_mm * source.shape
    for draw in range(1, ACCEPTANCE.max_draws + 1):
        stages = tuple(_DRAW_STAGE[kind](stream, ranges, extents_mm) for kind in family.split("+"))
        offset_mm = rounded_triple(stream.uniforms(ranges.offset_share, 3) * spacing_mm)
        chain = Chain(stages=stages, offset_mm=offset_mm)
        jacobian = least_jacobian(chain, source, ACCEPTANCE.draw_lattice)
        if jacobian >= ranges.jacobian_floor:
            return chain, draw, jacobian
    raise GenerationError(f"no {family} met the Jacobian floor in {ACCEPTANCE.max_draws} draws")


def _grid_entry(lower_mm: Floats, spacing_mm: Floats, shape: tuple[int, ...]) -> Document:
    return {
        "lower_mm": rounded_triple(lower_mm),
        "spacing_mm": rounded_triple(spacing_mm),
        "shape": shape,
    }


def _target_entry(source: Grid, chain: Chain, spacing_mm: Floats, phase: float) -> Document:
    """The deformed source's bounding box, a margin on each side, and one cell for the phase."""
    images_mm = chain(lattice_mm(source, ACCEPTANCE.draw_lattice))
    low_mm = np.array(rounded_triple(images_mm.min(axis=1)))
    high_mm = np.array(rounded_triple(images_mm.max(axis=1)))
    margin = ACCEPTANCE.target_margin_cells
    shape = tuple(math.ceil(cells) + 2 * margin + 1 for cells in (high_mm - low_mm) / spacing_mm)
    return _grid_entry(low_mm - (margin + phase) * spacing_mm, spacing_mm, shape)


def generate(root_seed: str, case_id: str, ranges: Ranges) -> Case:
    """Draw, prepare and check one case. It depends on no other case."""
    seed = derive_seed(root_seed, case_id)
    stream = Stream(derive_seed(seed, "geometry"))
    shape, family = stream.choice(ranges.templates), stream.choice(ranges.families)
    density, dose = stream.choice(list(DENSITIES_G_CM3)), stream.choice(list(DOSE_SHARES))
    phase = rounded(stream.uniform(ranges.phase))
    base_mm, anisotropy = (
        stream.uniform(ranges.base_spacing_mm),
        stream.uniforms(ranges.anisotropy, 3),
    )
    spacing_mm = np.array(rounded_triple(base_mm * anisotropy))
    target_spacing_mm = np.array(
        rounded_triple(spacing_mm * stream.uniforms(ranges.spacing_ratio, 3))
    )

    source_entry = _grid_entry(-0.5 * spacing_mm * shape, spacing_mm, shape)
    source = Grid.even(**source_entry)
    chain, draws, draw_jacobian = draw_deformation(stream, ranges, family, source)
    target_entry = _target_entry(source, chain, target_spacing_mm, phase)
    phantom = make_phantom(shape, density, dose, phase, SETTINGS.prescription_gy)
    problem = Problem.from_fields(
        source=source,
        density_g_cm3=phantom.density_g_cm3,
        dose_gy=phantom.dose_gy,
        indicators=(phantom.target_indicator, phantom.organ_indicator),
        deformation=chain,
        target=Grid.even(**target_entry),
    )
    entry = {
        "case_id": case_id,
        "seed": seed,
        "family": family,
        "density": density,
        "dose": dose,
        "phase": phase,
        "source": source_entry,
        "target": target_entry,
        "deformation": chain.document(),
        "draws": draws,
        "least_jacobian": {"draw": draw_jacobian, "check": check_prepared(problem, chain)},
    }
    return Case(root_seed=root_seed, seed=seed, problem=problem, entry=entry)


def cohort_of(case_id: str) -> str:
    """The cohort that plans this id."""
    for cohort in COHORTS:
        if case_id in case_ids(cohort):
            return cohort
    raise KeyError(f"{case_id} is not a planned case")


def study_case(root_seed: str, case_id: str) -> Case:
    """One of the calibration, primary or shifted cases."""
    return generate(root_seed, case_id, COHORTS[cohort_of(case_id)].ranges)


def scaling_case(root_seed: str, edge_cells: int) -> Case:
    """A case of the target generator on a cube of the given size (section S10)."""
    cube = (edge_cells, edge_cells, edge_cells)
    ranges = replace(TARGET_RANGES, templates=(cube,), spacing_ratio=SCALING_SPACING_RATIO)
    case = generate(root_seed, f"R001-X{edge_cells:04d}", ranges)
    return replace(case, entry=case.entry | {"max_level": SCALING_MAX_LEVELS[edge_cells]})
