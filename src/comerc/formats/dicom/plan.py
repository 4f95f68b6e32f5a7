"""An RT Plan's prescription, and the part of it that an RT Dose holds (PS3.3 C.8.8.3, 10, 13)."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

if TYPE_CHECKING:
    from pydicom import Dataset

_WHOLE_GROUP = ("FRACTION", "FRACTION_SESSION")
_SOME_BEAMS = ("BEAM", "BEAM_SESSION")
_LEAST_MAXIMUM = 0.7  # of its prescription: a dose that stays below this is not of all fractions


@dataclass(frozen=True, kw_only=True)
class Delivery:
    """What an RT Dose is the dose of."""

    summation: str
    plans: frozenset[str]
    groups: frozenset[int]  # fraction groups; none stands for all
    beams: frozenset[int]  # likewise

    def __str__(self) -> str:
        beams = ", ".join(map(str, sorted(self.beams)))
        return f"{self.summation or 'no DoseSummationType'} {beams}".strip()

    @property
    def _breadth(self) -> int:
        if self.summation in ("MULTI_PLAN", "PLAN"):
            return 4 if len(self.plans) > 1 else 3
        return (
            2 if self.summation in _WHOLE_GROUP else 0 if self.summation == "CONTROL_POINT" else 1
        )

    @property
    def is_one_session(self) -> bool:
        """Whether it says that it is the dose of one day, and not of all fractions."""
        return self.summation.endswith("_SESSION") or self.summation in ("CONTROL_POINT", "RECORD")

    def includes(self, other: "Delivery") -> bool:
        """Whether the other is a lesser part of this: a beam of this plan, say."""
        if not (other.plans and other.plans <= self.plans and self.summation and other.summation):
            return False
        if any(
            own and not (its and its <= own)
            for own, its in ((self.groups, other.groups), (self.beams, other.beams))
        ):
            return False
        if self.is_one_session and not other.is_one_session:
            return False
        own_size, its_size = (
            (one._breadth, len(one.plans), len(one.beams), not one.is_one_session)
            for one in (self, other)
        )
        return own_size > its_size

    def overlaps(self, other: "Delivery") -> bool:
        """Whether both hold all fractions of some plan, fraction group or beam."""
        if self.is_one_session or other.is_one_session or self.plans.isdisjoint(other.plans):
            return False
        if any(
            one._breadth < 3 and not (one.beams if one._breadth == 1 else one.groups)
            for one in (self, other)
        ):
            return False  # it does not say which part of its plan it is
        pairs = ((self.groups, other.groups), (self.beams, other.beams))
        return not any(own and its and own.isdisjoint(its) for own, its in pairs)


class Group(NamedTuple):
    """A fraction group."""

    number: int
    fractions: int | None
    prescriptions_gy: tuple[float, ...]
    beam_doses_gy: tuple[tuple[int, float | None], ...]  # by beam number, in one fraction


class Plan(NamedTuple):
    """What a plan prescribes. Each dose is listed once, the highest first."""

    prescriptions_gy: tuple[float, ...]
    groups: tuple[Group, ...]


class NoPrescriptionError(Exception):
    """The plan does not settle it. The text says why."""


def _items(dataset: "Dataset", keyword: str) -> list["Dataset"]:
    return list(dataset.get(keyword) or ())


def _number(dataset: "Dataset", keyword: str) -> float | None:
    try:
        value: Any = dataset.get(keyword)
        return float(value) if 0 <= float(value) < 1e9 else None
    except (TypeError, ValueError):
        return None


def _numbers(items: Iterable["Dataset"], keyword: str) -> frozenset[int]:
    return frozenset(int(one) for item in items if (one := _number(item, keyword)) is not None)


def delivery_of(dose: "Dataset") -> Delivery:
    """From an RT Dose's header."""
    plans = _items(dose, "ReferencedRTPlanSequence")
    summation = str(dose.get("DoseSummationType") or "").upper()
    groups = [one for plan in plans for one in _items(plan, "ReferencedFractionGroupSequence")]
    groups = [] if summation.endswith("PLAN") else groups
    beams = [one for group in groups for one in _items(group, "ReferencedBeamSequence")]
    return Delivery(
        summation=summation,
        plans=frozenset(str(one.get("ReferencedSOPInstanceUID") or "") for one in plans) - {""},
        groups=_numbers(groups, "ReferencedFractionGroupNumber"),
        beams=_numbers([] if summation in _WHOLE_GROUP else beams, "ReferencedBeamNumber"),
    )


def _targets_gy(references: Iterable["Dataset"]) -> tuple[float, ...]:
    targets = (one for one in references if one.get("DoseReferenceType") != "ORGAN_AT_RISK")
    doses_gy = {_number(one, "TargetPrescriptionDose") for one in targets}
    return tuple(sorted(filter(None, doses_gy), reverse=True))


def plan_of(plan: "Dataset") -> Plan:
    """From an RT Plan's or an RT Ion Plan's header."""
    groups = (
        Group(
            number=int(_number(group, "FractionGroupNumber") or 0),
            fractions=int(_number(group, "NumberOfFractionsPlanned") or 0) or None,
            prescriptions_gy=_targets_gy(_items(group, "ReferencedDoseReferenceSequence")),
            beam_doses_gy=tuple(
                (int(_number(beam, "ReferencedBeamNumber") or 0), _number(beam, "BeamDose"))
                for beam in _items(group, "ReferencedBeamSequence")
            ),
        )
        for group in _items(plan, "FractionGroupSequence")
    )
    return Plan(_targets_gy(_items(plan, "DoseReferenceSequence")), tuple(groups))


def prescription_gy(
    plan: Plan, delivery: Delivery, highest_gy: Callable[[], float]
) -> tuple[float, str]:
    """The prescription of this dose, and how it follows from the plan's.

    The standard's FRACTION and BEAM doses hold all fractions, but some planning systems write one.
    The dose's own maximum tells which, and ``highest_gy`` is called for nothing else.

    Raises:
        NoPrescriptionError: The plan gives none, several, or no share for this dose.
    """
    if delivery.summation in ("PLAN", ""):
        own_gy = plan.groups[0].prescriptions_gy if len(plan.groups) == 1 else ()
        return _only(plan.prescriptions_gy or own_gy), ""
    if delivery.summation not in (*_WHOLE_GROUP, *_SOME_BEAMS):
        raise NoPrescriptionError(f"prescribes nothing for a {delivery.summation} dose")
    groups = [one for one in plan.groups if one.number in (delivery.groups or {one.number})]
    if len(groups) != 1:
        raise NoPrescriptionError(f"has no one fraction group for this {delivery.summation} dose")
    (group,) = groups
    whole_gy = _only(group.prescriptions_gy or plan.prescriptions_gy * (len(plan.groups) == 1))
    share, how = 1.0, ""
    if delivery.summation in _SOME_BEAMS:
        share = _beams_share(group, delivery, whole_gy)
        how = f", times these beams' {share:.1%} of the BeamDose"
    least_gy = _LEAST_MAXIMUM * share * whole_gy
    if delivery.is_one_session or highest_gy() < least_gy:
        if not group.fractions:
            raise NoPrescriptionError(
                f"prescribes {whole_gy:g} Gy, in no stated number of fractions"
            )
        if not (delivery.is_one_session or highest_gy() * group.fractions > least_gy):
            raise NoPrescriptionError(f"prescribes {whole_gy:g} Gy, far above this dose")
        share, how = share / group.fractions, f"{how}, for one of {group.fractions} fractions"
    return share * whole_gy, how and f"{whole_gy:g} Gy{how}"


def _only(doses_gy: tuple[float, ...]) -> float:
    if len(doses_gy) == 1:
        return doses_gy[0]
    listed = " and ".join(f"{one:g} Gy" for one in doses_gy)
    raise NoPrescriptionError(
        f"prescribes {listed} to different targets" if listed else "has no TargetPrescriptionDose"
    )


def _beams_share(group: Group, delivery: Delivery, whole_gy: float) -> float:
    doses_gy = dict(group.beam_doses_gy)
    if delivery.beams and delivery.beams == doses_gy.keys():
        return 1.0
    own_gy = [doses_gy.get(number) for number in delivery.beams]
    if not (own_gy and all(own_gy)):
        raise NoPrescriptionError(
            f"prescribes {whole_gy:g} Gy to all beams together, and has no BeamDose that gives "
            "the share of this BEAM dose"
        )
    return sum(filter(None, own_gy)) / sum(filter(None, doses_gy.values()))
