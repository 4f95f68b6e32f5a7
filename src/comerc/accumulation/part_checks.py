"""The registration check of each part of a sum, which has a checkpoint of its own."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace

from comerc.accumulation.parts import Part
from comerc.batch.checkpoints import Checkpoint, CheckpointStore
from comerc.batch.common_target import read_drawn_on
from comerc.batch.preflight import Preflight
from comerc.batch.structure_sets import StructureSets, set_of_row
from comerc.case.load import RemapCase
from comerc.case.structures import StructureInputs
from comerc.diagnostics import Diagnostic
from comerc.registration_check.contours import compare_structures
from comerc.registration_check.measure import check_registration
from comerc.registration_check.result import RegistrationCheck, RegistrationMaps
from comerc.space.geometry import inputs_as_stated

MAX_PARTS_WITH_MAPS = 4  # the report shows those that are furthest off


@dataclass(frozen=True, kw_only=True, eq=False)
class PartChecker:
    """Checks a part's registration by its CT and, if there are other sets, by its structures."""

    sets: StructureSets
    drawn: StructureInputs | None  # on the target, if there are other sets to compare them with
    key_of: Callable[..., str]

    def key(self, preflight: Preflight) -> str:
        """Return the key of a row's check."""
        compared = (
            [*self.drawn.provenance.values(), *self.sets.others.values()] if self.drawn else []
        )
        return self.key_of(
            work="registration check",
            case=preflight.reuse_key,
            prescription_gy=preflight.settings.prescription_gy,
            guarantee=preflight.guarantee.kind,  # each method reads the inputs in its own way
            structures=[read.reuse_key for read in compared],
            names=[ascii(each.name) for each in self.drawn.structures] if self.drawn else [],
        )

    def checked(self, case: RemapCase) -> Checkpoint:
        """Return the check with its maps, and the digest of the set that it compared, if any."""
        check = check_registration(case)
        inputs = case.inputs
        own_set = set_of_row(list(self.sets.others), inputs) if check.is_needed else None
        if own_set and self.drawn:
            scan = inputs.anatomy or inputs.dose
            with inputs_as_stated(case.options.reads_as_stated):
                own, _ = read_drawn_on(scan, own_set, {}, inputs.source_frame_uid)
            structures = [replace(structure, on_target=False) for structure in own.structures]
            agreements = compare_structures(
                case.motion,
                [*structures, *self.drawn.structures],
                inputs.anatomy.geometry if inputs.anatomy else None,
                inputs.target.geometry if inputs.target else None,
            )
            check = replace(check, structures=agreements)
        document = {
            "check": check.stored(),
            "compared": self.sets.others[own_set].sha256 if own_set and check.structures else None,
        }
        return Checkpoint(document, check.maps.arrays() if check.maps else {})

    def checks_of(
        self, parts: Sequence[Part], store: CheckpointStore, *, for_report: bool
    ) -> dict[Part, RegistrationCheck]:
        """Return the stored checks. For a report, those that are furthest off keep their maps."""
        keys = {part: self.key(part.preflight) for part in parts}
        checks = {
            part: RegistrationCheck.from_stored(store.document(key)["check"])
            for part, key in keys.items()
        }
        needed = [part for part in parts if for_report and checks[part].is_needed]
        needed.sort(key=lambda part: _severity(checks[part]), reverse=True)
        for part in needed[:MAX_PARTS_WITH_MAPS]:
            arrays = {name: held.copy() for name, held in store.arrays(keys[part]).items()}
            maps = RegistrationMaps.from_arrays(arrays)
            checks[part] = replace(checks[part], maps=maps)
        return checks

    def unused_set_warnings(
        self, parts: Sequence[Part], store: CheckpointStore
    ) -> Iterator[Diagnostic]:
        """Warn of each further structure set that was compared with nothing."""
        used = {store.document(self.key(part.preflight))["compared"] for part in parts}
        for found, read in self.sets.others.items():
            if read.sha256 not in used:
                yield Diagnostic.of(
                    "structure_set_not_compared",
                    "The structure set {name} is not used. It must be the only one on the anatomy "
                    "of a row that has a registration, and share a name with the target's.",
                    name=found.path.name,
                ).grouped_as(
                    "The structure sets {items:list} are not used. Each must be the only one on "
                    "the anatomy of a row that has a registration, and share a name with the "
                    "target's.",
                    "{name}",
                )


def _severity(check: RegistrationCheck) -> tuple[bool, float]:
    return bool(check.warnings), max(check.residual_mm) if check.residual_mm else 0.0
