"""What ``comerc.accumulate`` returns."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from comerc.accumulation.assumptions import EvaluationRequest
from comerc.accumulation.certificate import SumOutcome, sum_certificate
from comerc.accumulation.evaluation import Evaluation
from comerc.accumulation.parts import Part, sum_identity
from comerc.accumulation.total import Total
from comerc.diagnostics import Reader, grouped, worded_all
from comerc.dosimetry.records import (
    ALL_METRICS,
    CURVES,
    REQUESTED_METRICS,
    SUMMARY,
    metrics_file,
    structure_files,
)
from comerc.registration_check.result import FILE_NAME, RegistrationCheck
from comerc.remapping.outputs import PlannedResult, holds_abstention
from comerc.remapping.product import Origin, Product, SavedResult
from comerc.report.pictures import Picture
from comerc.space.image import Image
from comerc.space.volume import Provenance

# For the files' headers. The readers refuse as a dose whatever names both EQD2 and CoMERC there.
_NOTES = {
    "eqd2": "EQD2 in Gy, not a physical dose (CoMERC, research use only)",
    "eqd2_bound": "Bound on the error of EQD2 in Gy, not a dose (CoMERC)",
    "alpha_beta": "The alpha/beta in Gy behind EQD2, not a dose (CoMERC)",
}
_MIXED_NOTE = "Gy and Gy(RBE) added together (CoMERC, research use only)"


class Accumulation(Product):
    """What ``comerc.accumulate`` returns. After an abstention it holds no dose."""

    def __init__(self, outcome: SumOutcome, ct: Picture | None) -> None:
        """``ct`` is what a report shows of the target, if that is a CT."""
        first = outcome.parts[0].preflight
        images = {}
        if outcome.total and outcome.evaluation:
            images = _images(outcome.total, outcome.evaluation)
        reasons = [reason for _, reason in outcome.reasons]
        super().__init__(
            sum_certificate(outcome),
            first.target,
            images,
            outcome.warnings,
            reasons,
            outcome.guarantee.approximations,
            keeps_file_bytes=outcome.parts[0].traits.keeps_file_bytes,
        )
        self._outcome = outcome
        self._ct = ct

    def __repr__(self) -> str:
        parts = len(self._outcome.parts)
        return f"<Accumulation of {parts}: {self.action}, guarantee {self.guarantee}>"

    @property
    def bounds_gy(self) -> dict[str, float | None] | None:
        """The bound on each endpoint. Sampled parts give none on the RMSEs of their sum."""
        bounds_gy = self._certificate["bounds_gy"]
        return dict(bounds_gy) if bounds_gy else None

    @property
    def eqd2_gy(self) -> Image | None:
        """The summed EQD2, if an alpha/beta was given. It is 0 in tissue that was given none."""
        return self._image("eqd2")

    @property
    def warnings(self) -> tuple[str, ...]:
        """What to look at before using the dose. Those of one kind are told in one message."""
        return tuple(worded_all(grouped(self._warnings), Reader.PYTHON))

    def _note(self, stem: str) -> str | None:
        if stem == "dose" and "mixed_dose_types" in self._certificate:
            return _MIXED_NOTE
        return _NOTES.get(stem) or super()._note(stem)

    def _tables(self) -> dict[str, bytes]:
        evaluation = self._outcome.evaluation
        tables = structure_files(evaluation.doses, detailed=True) if evaluation else {}
        return tables | metrics_file(self._certificate)

    def _registration_checks(self) -> list[tuple[str | None, RegistrationCheck]]:
        return [(part.name, check) for part, check in self._outcome.checks.items()]

    def _origin(self) -> Origin:
        return _origin(self._outcome.parts, self._outcome.inputs)

    def _may_replace(self, out: Path, overwrite: bool) -> bool:
        return overwrite or holds_abstention(out)

    def _page(self, saved: SavedResult) -> str:
        from comerc.accumulation.page import sum_page

        return sum_page(saved, self._outcome, self._ct)


def _images(total: Total, evaluation: Evaluation) -> dict[str, NDArray[Any]]:
    """Return the flattened images of a released sum, by the stems of their files."""
    images: dict[str, NDArray[Any] | None] = {
        "dose": total.dose_gy,
        "eligible": total.eligible,
        "bound": total.bound_gy,
        "folded": total.folded,
        "eqd2": evaluation.eqd2_gy,
        "eqd2_bound": evaluation.eqd2_bound_gy,
    }
    if evaluation.alpha_beta_gy is not None:
        images["alpha_beta"] = evaluation.alpha_beta_gy.astype(np.float32)
    return {stem: values for stem, values in images.items() if values is not None}


def planned_result(
    parts: Sequence[Part],
    request: EvaluationRequest,
    other_inputs: Mapping[str, Provenance],
    checks: Mapping[Part, RegistrationCheck],
) -> PlannedResult:
    """Return the files that a release of this sum will write, as far as is known beforehand."""
    origin = _origin(parts, other_inputs)
    has_bound = parts[0].traits.bounds_each_voxel
    stems = ["dose", "eligible", "bound"] if has_bound else ["dose", "eligible"]
    if request.alpha_beta:
        stems += ["eqd2", "eqd2_bound"] if has_bound else ["eqd2"]
        if request.alpha_beta.by_structure_gy:
            stems.append("alpha_beta")
    tables = [SUMMARY, ALL_METRICS, CURVES] if request.drawn.structures else []
    if request.metrics:
        tables.append(REQUESTED_METRICS)
    if any(check.is_needed for check in checks.values()):
        tables.append(FILE_NAME)
    return PlannedResult(
        inputs=origin.files, file_format=origin.file_format, stems=stems, tables=tables
    )


def _origin(parts: Sequence[Part], other_inputs: Mapping[str, Provenance]) -> Origin:
    inputs = [read for part in parts for read in part.preflight.provenance.values()]
    inputs += other_inputs.values()
    files = [path for read in inputs for path in read.files]
    formats = {part.preflight.file_format for part in parts}
    file_format = formats.pop() if len(formats) == 1 else "mha"
    return Origin(files, file_format, sum_identity(parts))
