"""The sum as a physicist reads it: the structures' DVHs, EQD2, and the registration range."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from comerc.accumulation.assumptions import EvaluationRequest
from comerc.accumulation.course_doses import CourseDoses
from comerc.accumulation.courses import Course, fraction_size_warnings
from comerc.accumulation.eqd2_image import eqd2_image
from comerc.accumulation.measurement import Measurement
from comerc.accumulation.parts import Part
from comerc.accumulation.total import Total
from comerc.batch.workers import WorkerPool
from comerc.diagnostics import Diagnostic
from comerc.dosimetry import biology
from comerc.dosimetry.biology import AlphaBeta
from comerc.dosimetry.dvh import StructureDose
from comerc.dosimetry.records import dosimetry_document
from comerc.dosimetry.registration_uncertainty import RegistrationUncertainty
from comerc.dosimetry.wording import structure_warnings
from comerc.space.structures import Structure
from comerc_frozen.stable import Document, Floats


@dataclass(frozen=True, kw_only=True, eq=False)
class Evaluation:
    """The answers to an ``EvaluationRequest``. Its images are flattened, and lie on the target."""

    structures: tuple[Structure, ...]
    doses: tuple[StructureDose, ...] = ()  # in the same order
    eqd2_gy: Floats | None = None
    eqd2_bound_gy: Floats | None = None
    alpha_beta_gy: Floats | None = None  # if a value was given by name; zero where none was given
    document: Document = field(default_factory=dict)  # its keys in the certificate
    warnings: tuple[Diagnostic, ...] = ()


def uncertainties_of(
    request: EvaluationRequest, parts: Sequence[Part]
) -> dict[Part, RegistrationUncertainty]:
    """Return the search for each part's registration range, or nothing if none is asked for.

    Raises:
        InputError: A distance spans too many voxels.
    """
    target = parts[0].preflight.target
    searches = {
        distance_mm: RegistrationUncertainty.around(request.drawn.structures, target, distance_mm)
        for distance_mm in set(request.distances_mm.values())
    }
    return {part: searches[request.distances_mm[part.entry]] for part in parts if searches}


def evaluate_sum(
    request: EvaluationRequest,
    parts: Sequence[Part],
    uncertainties: Mapping[Part, RegistrationUncertainty],
    total: Total,
    pool: WorkerPool,
    *,
    approximated: bool,
) -> Evaluation:
    """Measure the structures and convert to EQD2, from the sum and the parts' checkpoints.

    ``approximated`` says that some input was changed outside the proof.
    """
    doses = CourseDoses(parts, uncertainties, total, pool)
    evaluation = Evaluation(structures=request.drawn.structures, document=request.document())
    if request.drawn.structures:
        measurement = Measurement(request, parts, doses, total, pool, approximated=approximated)
        evaluation = _with_structures(evaluation, measurement, with_metrics=bool(request.metrics))
    if not request.alpha_beta:
        return evaluation
    per_fraction_gy = {
        course: doses.highest_gy(course, total.eligible_in_any) / course.fractions
        for course in request.courses
    }
    warnings: list[Diagnostic] = []
    for course, highest_gy in per_fraction_gy.items():
        warnings += fraction_size_warnings(course, highest_gy)
    target = parts[0].preflight.target
    image = eqd2_image(request, request.alpha_beta, doses, target, pool.threads)
    max_gy = float(image.eqd2_gy.max(where=total.eligible_in_any, initial=0.0))
    document = _eqd2_document(request.alpha_beta, per_fraction_gy, max_gy, request.has_recovery)
    return replace(
        evaluation,
        eqd2_gy=image.eqd2_gy,
        eqd2_bound_gy=image.bound_gy,
        alpha_beta_gy=image.alpha_beta_gy,
        document=evaluation.document | {"eqd2": document},
        warnings=(*warnings, *evaluation.warnings, *image.warnings),
    )


def _with_structures(
    evaluation: Evaluation, measurement: Measurement, *, with_metrics: bool
) -> Evaluation:
    """Return the evaluation with the structures' metrics, and the warnings about them."""
    measured = measurement.of_structures()
    doses = [own.dose for own in measured]
    document: Document = {"dosimetry": dosimetry_document(doses)}
    if with_metrics:
        document["metrics"] = [row for own in measured for row in own.metric_rows]
    return replace(
        evaluation,
        doses=tuple(doses),
        document=evaluation.document | document,
        warnings=(
            *structure_warnings(doses, released=True),
            *measurement.relative_metric_warnings(),
        ),
    )


def _eqd2_document(
    alpha_beta: AlphaBeta, per_fraction_gy: dict[Course, float], max_gy: float, has_recovery: bool
) -> Document:
    return {
        "model": biology.MODEL_WITH_RECOVERY if has_recovery else biology.MODEL,
        "overlap": biology.OVERLAP,
        "alpha_beta_gy": alpha_beta.general_gy,
        "by_structure_gy": alpha_beta.by_structure_gy,
        "max_gy": max_gy,
        "courses": [
            {
                "name": course.name,
                "fractions": course.fractions,
                "parts": [entry.number for entry in course.entries],
                "max_per_fraction_gy": highest_gy,
            }
            for course, highest_gy in per_fraction_gy.items()
        ],
    }
