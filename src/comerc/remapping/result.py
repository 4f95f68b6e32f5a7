"""What ``comerc.remap`` returns."""

from comerc.case.load import RemapCase
from comerc.dosimetry.metrics import Metric, MetricRequest
from comerc.dosimetry.records import (
    ALL_METRICS,
    CURVES,
    REQUESTED_METRICS,
    SUMMARY,
    metrics_file,
    structure_files,
)
from comerc.dosimetry.remapped import structure_doses
from comerc.methods.outcome import RemapOutcome, RunSettings
from comerc.methods.traits import traits_of
from comerc.registration_check.result import FILE_NAME, NO_REGISTRATION, RegistrationCheck
from comerc.remapping import outputs
from comerc.remapping.certificate import all_warnings, certificate, needs_dosimetry
from comerc.remapping.product import Origin, Product, SavedResult
from comerc.space.image import Image

_ONE_THREAD = RunSettings(threads=1)


class Result(Product):
    """The result of ``comerc.remap``: a released dose, or the reasons for withholding it.

    Look at ``action`` first. After a release, read ``dose_gy`` and ``warnings``. After an
    abstention every image is None, and ``reasons`` says why. Either can be written with ``save``.
    """

    def __init__(
        self,
        outcome: RemapOutcome,
        run_settings: RunSettings = _ONE_THREAD,
        metrics: tuple[Metric, ...] = (),
        registration_check: RegistrationCheck = NO_REGISTRATION,
    ) -> None:
        images = {}
        if field := outcome.released:
            images = {"dose": field.dose_gy, "mass": field.mass_g}
            images |= {stem: outcome.maps[stem] for stem in outputs.STEMS if stem in outcome.maps}
        self._outcome = outcome
        self._threads = min(self._threads, run_settings.threads)
        self._registration_check = registration_check
        request = MetricRequest(metrics, outcome.job.settings.prescription_gy)
        self._structures = structure_doses(outcome, run_settings, request)
        super().__init__(
            certificate(outcome, self._structures, request),
            outcome.job.target,
            images,
            all_warnings(outcome, self._structures),
            outcome.reasons,
            outcome.job.guarantee.approximations,
            keeps_file_bytes=traits_of(outcome.job.case.options.method).keeps_file_bytes,
        )

    def __repr__(self) -> str:
        return f"<Result: {self.action}, level {self.level}, guarantee {self.guarantee}>"

    @property
    def mass_g(self) -> Image | None:
        """The mass that arrives in each voxel of the target."""
        return self._image("mass")

    @property
    def level(self) -> int | None:
        """The last level that the sampled method tried, or None if nothing was sampled."""
        level: int | None = self._certificate["level"]
        return level

    @property
    def bounds_gy(self) -> dict[str, float] | None:
        """The bound on each endpoint, or None if the run abstained before it had any."""
        return self._outcome.bounds_gy._asdict() if self._outcome.bounds_gy else None

    def _origin(self) -> Origin:
        case = self._outcome.job.case
        return Origin(case.inputs.files, case.inputs.dose.file_format, case.identity)

    def _tables(self) -> dict[str, bytes]:
        files = structure_files(self._structures, detailed="dosimetry" in self._certificate)
        return files | metrics_file(self._certificate)

    def _registration_checks(self) -> list[tuple[str | None, RegistrationCheck]]:
        return [(None, self._registration_check)]

    def _page(self, saved: SavedResult) -> str:
        from comerc.remapping.pages import remap_page

        return remap_page(saved, self._outcome, self._structures, self._registration_check)


def planned_result(
    case: RemapCase, *, folds: bool = False, metrics: bool = False
) -> outputs.PlannedResult:
    """Return the files that a release of this case would write, with or without released folds."""
    stems = ["dose", "mass", "eligible"]
    if traits_of(case.options.method).bounds_each_voxel:
        stems.append("bound")
    if folds:
        stems.append("folded")
    tables = [SUMMARY] if case.inputs.structures else []
    if tables and metrics:
        tables.append(REQUESTED_METRICS)
    if needs_dosimetry(case, stems):
        tables += [ALL_METRICS, CURVES]
    if case.inputs.registration:
        tables.append(FILE_NAME)
    return outputs.PlannedResult(
        inputs=case.inputs.files,
        file_format=case.inputs.dose.file_format,
        stems=stems,
        tables=tables,
    )
