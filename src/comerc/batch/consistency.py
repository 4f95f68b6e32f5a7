"""Consistency checks: rows that can each be read, but look like a mistake beside the others."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations_with_replacement

from comerc.batch.entries import Entry, places_text
from comerc.batch.preflight import Preflight, Preflights
from comerc.diagnostics import Diagnostic
from comerc.errors import refusal
from comerc.formats.dicom.delivery import WEIGHTED, Delivery

# Columns whose empty cell changes the result: the input that each applies to, and what then holds.
_DEFAULTS = {
    "dose_scale": ("dose", "the dose is taken to be in Gy"),
    "density_curve": ("ct", "the default curve is used"),
    "field_units": ("registration", "the field is taken to be in mm"),
    "target": ("dose", "the dose's own grid is used"),
    "spacing": ("dose", "the target's own spacing is used"),
}


def empty_cell_warnings(preflights: Preflights) -> Iterator[Diagnostic]:
    """Warn of each row that lacks a deformation, or a setting, that other rows have."""
    if undeformed := _lacking_deformation(preflights):
        yield Diagnostic.of(
            "row_without_deformation",
            "There is no deformation in {rows}, although other rows have one, so that dose is only "
            "regridded. Unless it lies on the target's anatomy already, fill in push, pull or "
            "registration.",
            rows=places_text(undeformed),
        )
    for column, (role, default) in _DEFAULTS.items():
        rows = [entry for entry, preflight in preflights.items() if role in preflight.provenance]
        empty = [entry for entry in rows if column not in entry.filled]
        if 0 < len(empty) < len(rows):
            yield Diagnostic.of(
                "cell_empty_in_some_rows",
                "The {column} is empty in {rows}, although other rows have one, so there "
                "{default}.",
                column=column,
                rows=places_text(empty),
                default=default,
            )


def _digest(preflight: Preflight, *roles: str) -> str | None:
    """Return the digest of the first of these inputs that the row has."""
    found = (preflight.provenance[role].reuse_key for role in roles if role in preflight.provenance)
    return next(found, None)


def _anatomy(preflight: Preflight) -> str | None:
    return _digest(preflight, "ct", "density")


def _anatomy_and_registration(preflight: Preflight) -> tuple[str | None, str | None]:
    """Return what two rows share if they describe the patient on the same day."""
    return _anatomy(preflight), _digest(preflight, "registration")


def _lacking_deformation(preflights: Preflights) -> list[Entry]:
    """Return the rows that have no deformation although another has, and that seem to need one.

    A row needs none if its CT is the target, and no other row deforms that same CT.
    """
    deformed = {_anatomy(row) for row in preflights.values() if "registration" in row.provenance}
    lacking = []
    for entry, preflight in preflights.items():
        anatomy = _anatomy(preflight)
        is_target = anatomy is not None and anatomy == _digest(preflight, "target")
        needs_none = is_target and anatomy not in deformed
        if deformed and "registration" not in preflight.provenance and not needs_none:
            lacking.append(entry)
    return lacking


def check_double_counting(table_name: str, preflights: Preflights) -> list[Diagnostic]:
    """Refuse a plan's dose beside the dose of its own beams or fractions.

    Returns:
        Warnings, where such rows may stand for different days, or where two rows share a beam.
    """
    warnings = []
    for wholes, included in _doses_with_own_parts(preflights):
        parts = [entry for entries in included.values() for entry in entries]
        finding = Diagnostic.of(
            "dose_includes_other_rows",
            "the dose in {row} already includes the {summations:list} dose of the same plan in "
            "{rows}",
            row=wholes[0].label,
            summations=sorted({delivery.summation for delivery in included}),
            rows=places_text(parts),
        )
        rows = [*wholes, *parts]
        days = {_anatomy_and_registration(preflights[entry]) for entry in rows}
        if len(days) == 1 and all(map(_is_unweighted, rows)):
            raise refusal(
                "dose_counted_twice",
                "{file}, column dose: {finding}, which would count twice. List a plan or its beams "
                "and fractions, but not both.",
                file=table_name,
                finding=finding,
            )
        warnings.append(
            Diagnostic.of(
                "dose_may_count_twice",
                "Check that no beam or fraction counts twice: {finding}. They are added, since "
                "their weights or anatomies differ.",
                finding=finding,
            )
        )
    if shared := _sharing_a_beam(preflights):
        warnings.append(
            Diagnostic.of(
                "doses_share_beams",
                "The doses in {rows} are of the same plan or beams on the same anatomy, and each "
                "is added. If one is a recalculation or a copy of another, that dose counts twice.",
                rows=places_text(shared),
            )
        )
    if repeated := _recorded_and_planned(preflights):
        warnings.append(
            Diagnostic.of(
                "recorded_dose_beside_planned",
                "The doses in {rows} are those of all of a plan's fractions and of sessions that "
                "were recorded for it, so those sessions count twice. Give the planned dose the "
                "weight of the other fractions.",
                rows=places_text(repeated),
            )
        )
    return warnings


def _recorded_and_planned(preflights: Preflights) -> list[Entry]:
    """Return the rows of any plan that has both a RECORD dose and its whole, unweighted dose."""
    recorded: dict[str, set[Entry]] = defaultdict(set)
    planned: dict[str, set[Entry]] = defaultdict(set)
    for entry, preflight in preflights.items():
        delivery = preflight.identity.delivery
        is_scaled = not _is_unweighted(entry) or delivery.is_derived(WEIGHTED)
        for plan in delivery.plan_uids:
            if delivery.summation == "RECORD":
                recorded[plan].add(entry)
            elif not (is_scaled or delivery.is_one_fraction):
                planned[plan].add(entry)
    both = recorded.keys() & planned.keys()
    rows = {entry for plan in both for entry in recorded[plan] | planned[plan]}
    return [entry for entry in preflights if entry in rows]


def _is_unweighted(entry: Entry) -> bool:
    return entry.weight in (None, 1)


def _sharing_a_beam(preflights: Preflights) -> list[Entry]:
    """Return the unweighted rows on one anatomy whose doses have a plan or a beam in common."""
    groups: dict[tuple[object, str], dict[str, tuple[Entry, Delivery]]] = defaultdict(dict)
    for entry, preflight in preflights.items():
        if _is_unweighted(entry):
            delivery = preflight.identity.delivery
            for plan in delivery.origins:
                by_content = groups[_anatomy_and_registration(preflight), plan]
                # Identical rows have a warning of their own, so only the first is looked at.
                by_content.setdefault(preflight.content, (entry, delivery))
    sharing: set[Entry] = set()
    for by_content in groups.values():
        rows = defaultdict(list)
        for entry, delivery in by_content.values():
            rows[delivery].append(entry)
        for first, second in combinations_with_replacement(rows, 2):
            entries = {*rows[first], *rows[second]}
            if len(entries) > 1 and first.overlaps(second):
                sharing |= entries
    return [entry for entry in preflights if entry in sharing]


def _doses_with_own_parts(
    preflights: Preflights,
) -> Iterator[tuple[list[Entry], dict[Delivery, list[Entry]]]]:
    """Yield the rows of one delivery, with the rows of each smaller delivery that it includes."""
    rows = defaultdict(list)
    for entry, preflight in preflights.items():
        rows[preflight.identity.delivery].append(entry)
    by_plan = defaultdict(list)
    for delivery in rows:
        for plan in delivery.origins:
            by_plan[plan].append(delivery)
    for whole, entries in rows.items():
        related = (delivery for plan in sorted(whole.origins) for delivery in by_plan[plan])
        if included := {part: rows[part] for part in related if whole.includes(part)}:
            yield entries, included
