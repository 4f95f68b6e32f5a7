"""The types that every method shares. A method turns a case into a job, whose run is an outcome."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable
from dataclasses import dataclass, fields, replace
from typing import Any, NamedTuple, Self, TypeAlias

from numpy.typing import NDArray

from comerc.case.checks import Reason
from comerc.case.load import RemapCase
from comerc.diagnostics import Diagnostic, grouped
from comerc.methods.traits import MethodTraits, traits_of
from comerc.space.geometry import Geometry
from comerc.space.registration import Motion
from comerc_frozen.endpoints import EmptyMaskError
from comerc_frozen.executor import Trial
from comerc_frozen.reference import Screen
from comerc_frozen.settings import PerEndpoint, Settings
from comerc_frozen.stable import Bools, Document, Floats
from comerc_frozen.transport import ENERGY, Field

OnProgress: TypeAlias = Callable[[str, int, int], None]  # step, amount done, amount in the step
OnNote: TypeAlias = Callable[[str], None]  # the public callback, which is given words
OnDiagnostic: TypeAlias = Callable[[Diagnostic], None]
Ranges: TypeAlias = dict[str, list[float]]  # the lowest and highest value of each quantity

FLOAT32_STEP = 2.0**-24  # the most that writing a dose as an image changes it, as a share of it
WIDER = 1 + 2.0**-20  # widens a bound to cover the rounding of its sums and of its own image
NOTABLE_ENERGY_LOSS = 0.001  # as a share of the source's energy
PROOF_MODEL = Diagnostic.of(
    "proof_model",
    "Mass and dose are taken as spread evenly within each dose voxel. For example, at a tumour's "
    "edge in lung that can differ by 3.6 Gy from using a 1 mm CT's own masses. Rounding of under "
    "1e-9 mm or g/cm3 in reading the files is not counted.",
)


@dataclass(frozen=True, kw_only=True)
class Guarantee:
    """What is known of a job's bounds.

    Attributes:
        kind: ``"none"``, ``"calibrated"`` or ``"proved"``.
        statement: What that means, in sentences.
        provisos: Further sentences that hold for this case alone. A sum repeats them.
        approximations: Sentences on the steps from the user's files that a proof does not cover,
            each with its size. They stand on the line of the guarantee, in a sum too.
        multiplier: The factor behind the sampled method's bounds. A proof needs none.
        source: Where the multiplier comes from, in words.
        calibration: The certificate's account of the user's calibration, if one was given.
    """

    kind: str
    statement: Diagnostic
    provisos: tuple[Diagnostic, ...] = ()
    approximations: tuple[Diagnostic, ...] = ()
    multiplier: float = 1.0
    source: str = ""
    calibration: Document | None = None

    @property
    def full_statement(self) -> Diagnostic:
        """The approximations, the statement and its provisos."""
        sentences = [*outside_proof(self.approximations), self.statement, *self.provisos]
        return Diagnostic.of("guarantee", "{sentences:sentences}", sentences=sentences)


def outside_proof(approximations: Iterable[Diagnostic]) -> list[Diagnostic]:
    """Return the one passage that names these approximations, or none if there are none."""
    # Approximations that differ only in their size are told once, with the range of sizes.
    merged = grouped(found.located(*found.places or ("",)) for found in approximations)
    sentences = [found.located(*filter(None, found.places)) for found in merged]
    if not sentences:
        return []
    return [
        Diagnostic.of(
            "outside_proof",
            "Approximated, outside the proof: {sentences:sentences}",
            sentences=sentences,
        )
    ]


class RunSettings(NamedTuple):
    """How to run a job, and whom to tell how it goes.

    Attributes:
        threads: The number of threads. It changes no byte of the result.
        check: Whether to measure the errors against a reference as well.
        on_progress: Called as a long step advances.
        on_note: Called with what the user should hear before a long step.
    """

    threads: int
    check: bool = False
    on_progress: OnProgress | None = None
    on_note: OnDiagnostic | None = None


@dataclass(frozen=True, eq=False)
class Folds:
    """Folds that are small enough to be released."""

    document: Document  # the certificate's ``folds``
    reached: Bools  # the target voxels in which folded tissue may land


@dataclass(frozen=True, kw_only=True, eq=False)
class JobTerms:
    """What a method has settled about a case before any transport. It holds no image.

    Attributes:
        target: The grid of the result.
        settings: The tolerances, masks and levels.
        guarantee: What will be known of the bounds.
        ranges: The quantities that place the case in a calibration's population.
        measured: The certificate's ``checks``.
        warnings: What the user should look at.
        abstention_reasons: The reasons to abstain that are already known.
    """

    target: Geometry
    settings: Settings
    guarantee: Guarantee
    ranges: Ranges
    measured: Document
    warnings: tuple[Diagnostic, ...]
    abstention_reasons: tuple[Reason, ...]


@dataclass(frozen=True, kw_only=True, eq=False)
class RemapJob(JobTerms, ABC):
    """A case that a method has checked, and that is ready to run unless it must abstain."""

    case: RemapCase
    motion: Motion  # as the method applies it: the sampled method has inverted a pull
    folds: Folds | None

    @property
    def traits(self) -> MethodTraits:
        """The traits of the job's method."""
        return traits_of(self.case.options.method)

    def with_seed(self, seed: int) -> Self:
        """Return the same job as it would be had the user given this seed."""
        options = replace(self.case.options, seed=seed)
        return replace(self, case=replace(self.case, options=options))

    @abstractmethod
    def run(self, run_settings: RunSettings) -> "RemapOutcome":
        """Move the mass and energy, bound the error, and decide whether to release the dose."""


@dataclass(frozen=True, kw_only=True, eq=False)
class RemapOutcome:
    """What a method found.

    Attributes:
        job: The job that was run.
        totals: The source's whole mass in g and energy in mJ.
        document: The method's own keys of the certificate.
        reasons: The reasons to abstain. Any one of them withholds the dose.
        warnings: Those that arose in the run. The job holds the earlier ones.
        field: The mass, energy and dose on the target, whether or not they are released.
        bounds_gy: The bound on each endpoint.
        maps: Flat arrays on the target by name: ``eligible``, and those of the method.
    """

    job: RemapJob
    totals: Floats
    document: Document
    reasons: tuple[Reason, ...]
    warnings: tuple[Diagnostic, ...] = ()
    field: Field | None = None
    bounds_gy: PerEndpoint | None = None
    maps: dict[str, NDArray[Any]] = dataclasses.field(default_factory=dict)

    @property
    def released(self) -> Field | None:
        """The field after a release, and None after an abstention."""
        return None if self.reasons else self.field


def written_bound_gy(bound_gy: Floats, dose_gy: Floats) -> Floats:
    """Return each voxel's bound as it holds once it and its dose are written as float32."""
    written_gy = FLOAT32_STEP * dose_gy
    written_gy += bound_gy
    written_gy *= WIDER
    return written_gy


def loss_warnings(field: Field, totals: Floats) -> tuple[Diagnostic, ...]:
    """Return a warning if a notable share of the energy misses the target, or else none."""
    share = field.outside[ENERGY] / (totals[ENERGY] or 1.0)
    if share < NOTABLE_ENERGY_LOSS:
        return ()
    warning = Diagnostic.of(
        "energy_outside_target",
        "{share:percent} of the energy lands outside the target and is not in the result.",
        share=share,
    )
    return (warning,)


def record_document(record: Settings | Trial | Screen) -> Document:
    """Return the fields of a record of the frozen code as JSON values, with endpoints by name."""

    def plain(value: object) -> object:
        if isinstance(value, PerEndpoint):
            return value._asdict()
        if isinstance(value, tuple):
            return list(value)
        return value if isinstance(value, int | float) else str(value)

    return {field.name: plain(getattr(record, field.name)) for field in fields(record)}


def empty_mask(error: EmptyMaskError) -> Reason:
    """Return the reason to abstain when an endpoint has no voxel in which to be measured."""
    return Reason(
        code="empty_mask",
        message=Diagnostic.of("empty_mask", "No bound can be given, because {cause}.", cause=error),
        remedy=Diagnostic.of(
            "empty_mask_remedy",
            "Check that the dose lands in the target, and give the prescription of this dose.",
        ),
    )


def no_guarantee(statement: Diagnostic, remedy: Diagnostic) -> Reason:
    """Return the reason to abstain when a guarantee is required. ``statement`` says why none is."""
    message = Diagnostic.of(
        "no_guarantee", "A guarantee is required, and there is none. {why}", why=statement
    )
    return Reason(code="guarantee", message=message, remedy=remedy)
