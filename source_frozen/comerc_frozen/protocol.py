"""The study's design (Tables 1 and S1, section 2.8), and the protocol document made from it."""

from dataclasses import asdict, dataclass
from typing import TypeAlias

from comerc_frozen.seeds import SOBOL_PIN_SHA256
from comerc_frozen.settings import ENDPOINTS, PerEndpoint, Settings
from comerc_frozen.stable import Document

Limits: TypeAlias = tuple[float, float]
Shape: TypeAlias = tuple[int, int, int]

STUDY_ID = "COMERC-R001"
FORMAT_VERSION = 1
SETTINGS = Settings()


@dataclass(frozen=True, kw_only=True)
class Ranges:
    """One column of Table S1. Draws are uniform. A share is of the length named beside it."""

    templates: tuple[Shape, ...]
    families: tuple[str, ...]  # a composite joins its stages with "+", first stage first
    base_spacing_mm: Limits
    anisotropy: Limits
    spacing_ratio: Limits
    affine_rotation_rad: Limits
    affine_shear: Limits
    affine_scale: Limits
    twist_angle_rad: Limits
    bump_peak_share: Limits  # least extent of the source
    sine_amplitude_share: Limits  # least extent of the source
    jacobian_floor: float
    phase: Limits = (0.12, 0.88)
    bump_centre_share: Limits = (-0.18, 0.18)  # extent of the source along the axis
    bump_width_share: Limits = (0.22, 0.40)  # mean extent of the source
    offset_share: Limits = (-0.12, 0.12)  # source spacing along the axis


TARGET_RANGES = Ranges(
    templates=((5, 6, 7), (6, 6, 6), (7, 6, 5), (7, 7, 6), (8, 6, 7), (8, 8, 6)),
    families=("affine", "coupled_sine", "radial_bump", "twist"),
    base_spacing_mm=(2.0, 3.8),
    anisotropy=(0.82, 1.18),
    spacing_ratio=(0.78, 1.18),
    affine_rotation_rad=(0.08, 0.32),
    affine_shear=(-0.08, 0.08),
    affine_scale=(0.92, 1.08),
    twist_angle_rad=(0.20, 0.55),
    bump_peak_share=(0.035, 0.085),
    sine_amplitude_share=(0.008, 0.018),
    jacobian_floor=0.45,
)
SHIFTED_RANGES = Ranges(
    templates=((7, 8, 9), (8, 8, 8), (9, 7, 8), (9, 9, 7)),
    families=("affine+coupled_sine", "twist+radial_bump", "radial_bump+radial_bump"),
    base_spacing_mm=(2.0, 4.2),
    anisotropy=(0.65, 1.35),
    spacing_ratio=(0.65, 1.35),
    affine_rotation_rad=(0.08, 0.50),
    affine_shear=(-0.14, 0.14),
    affine_scale=(0.86, 1.15),
    twist_angle_rad=(0.20, 0.90),
    bump_peak_share=(0.035, 0.13),
    sine_amplitude_share=(0.008, 0.030),
    jacobian_floor=0.25,
)


@dataclass(frozen=True, kw_only=True)
class Acceptance:
    """How a case's geometry is built and checked (section S4)."""

    max_draws: int = 50
    draw_lattice: int = 9
    check_lattice: int = 11
    inverse_tolerance_mm: float = 2e-6
    target_margin_cells: int = 2


@dataclass(frozen=True, kw_only=True)
class Gates:
    """Gates 2 to 7 of section 2.8. Gate 1 is completeness."""

    confidence: float = 0.95
    joint_coverage_lower_min: float = 0.90
    family_coverage_lower_min: float = 0.80
    violation_upper_max: float = 0.025
    release_lower_min: float = 0.85
    mean_work_max: float = 0.75
    work_upper_below: float = 0.85
    conservation_max: float = 1e-12
    bootstrap_resamples: int = 20_000
    bootstrap_seed: int = 730_200


@dataclass(frozen=True, kw_only=True)
class Cohort:
    """A planned set of cases."""

    letter: str
    cases: int
    ranges: Ranges


ACCEPTANCE = Acceptance()
GATES = Gates()
COHORTS = {
    "calibration": Cohort(letter="C", cases=240, ranges=TARGET_RANGES),
    "primary": Cohort(letter="P", cases=400, ranges=TARGET_RANGES),
    "shifted": Cohort(letter="S", cases=120, ranges=SHIFTED_RANGES),
}
SCALING_MAX_LEVELS = {8: 16, 12: 16, 16: 16, 20: 8, 24: 8}  # by cells along the cube's edge
SCALING_SPACING_RATIO = (1.0, 1.0)  # so that the target grows with the source
REPEAT_SEEDS = tuple(range(1001, 1031))  # of the descriptive repeats of the whole study


def case_ids(cohort: str) -> list[str]:
    """The planned ids of a cohort, in order."""
    plan = COHORTS[cohort]
    return [f"R001-{plan.letter}{number:04d}" for number in range(1, plan.cases + 1)]


def executor_case_ids() -> list[str]:
    """Every tenth primary case: those on which the sequential executor is run again (2.9)."""
    return case_ids("primary")[9::10]


_RULES = {
    "signal": "D is the larger of inter_gy and replicate_gy, for each level and endpoint.",
    "score": "The largest error_gy / max(D, floor) over both levels and all four endpoints.",
    "multiplier": "The calibration score of rank ceil((n + 1)(1 - miscoverage)), not interpolated.",
    "bound": "multiplier * max(D, floor).",
    "action": "Release the first level whose four bounds are finite and at most their "
    "tolerances; otherwise abstain.",
    "covered": "error_gy is at most the bound at both levels and all four endpoints.",
    "violation": "The case is released and error_gy exceeds a tolerance at the released level.",
    "work": "(level / 16)^3 for the level at which the controller stopped; 1 for an abstention.",
    "limits": "One-sided Clopper-Pearson, rounded to nine decimals. With no trials the lower "
    "limit is 0 and the upper limit 1.",
    "bootstrap": "Cases are in id order. Successive raw 64-bit outputs r of "
    "numpy.random.PCG64(bootstrap_seed) each choose case floor(n * ((r >> 11) * 2^-53)), n to a "
    "resample. The upper limit is the resample mean of rank ceil(confidence * resamples).",
    "conservation": "The largest relative gap between source and inside plus outside, in mass or "
    "energy, over both replicates and their average at every level, and over the reference's "
    "coarse, fine and averaged fields of its last screen.",
    "case_table": "One row a case, in id order: case_id, family and score; after calibration also "
    "action (release or abstain), level (where the controller stopped, so 16 for an abstention), "
    "covered and violation (1 or 0), work, and bound_LEVEL_ENDPOINT_gy for each level and "
    "endpoint. Numbers have the fewest digits that read back exactly.",
    "incomplete": "A missing, malformed, unexpected or reference-failing record makes its phase, "
    "and every later one, INCOMPLETE. No rate is then computed.",
    "verdict": "PASS if the primary cohort passes all seven gates, otherwise FAIL. The formal "
    "study runs once. The shifted cohort is descriptive and has no gate.",
    "root_seed": "The SHA-256 of the sha256sum listing of MANIFESTS/protocol.json and then "
    "source_frozen/comerc_frozen/*.py in byte order of their names. A rehearsal or repeat "
    "numbered N uses the SHA-256 of the text 'informal/N' instead.",
}


def settings_document(settings: Settings) -> Document:
    """Settings in their stored form: endpoints by name, the miscoverage as an exact fraction."""
    document = {
        name: value._asdict() if isinstance(value, PerEndpoint) else value
        for name, value in vars(settings).items()
    }
    return document | {"miscoverage": str(settings.miscoverage), "levels": list(settings.levels)}


def protocol_document() -> Document:
    """The content of MANIFESTS/protocol.json."""
    return {
        "format": "comerc-protocol",
        "format_version": FORMAT_VERSION,
        "study_id": STUDY_ID,
        "lineage": {
            "replicates": "Y. Wang, Fail-closed conformal multiresolution error control for "
            "conservative three-dimensional dose remapping in synthetic phantoms (COMERC-LS073). "
            "No code, case, seed of a case or result is shared with that study.",
            "supersedes": [],
        },
        "endpoints": ENDPOINTS,
        "settings": settings_document(SETTINGS),
        "cohorts": {
            name: {"case_ids": case_ids(name), "ranges": asdict(plan.ranges)}
            for name, plan in COHORTS.items()
        },
        "acceptance": asdict(ACCEPTANCE),
        "gates": asdict(GATES),
        "rules": _RULES,
        "sobol_sha256": SOBOL_PIN_SHA256,
        "descriptive": {
            "executor_case_ids": executor_case_ids(),
            "scaling": [
                {"edge_cells": n, "max_level": top} for n, top in SCALING_MAX_LEVELS.items()
            ],
            "scaling_spacing_ratio": SCALING_SPACING_RATIO,
            "repeat_seeds": REPEAT_SEEDS,
        },
    }
