"""CASES.csv, or a list of dictionaries, as checked options. No image is opened here."""

import os
import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias

from comerc.batch.columns import (
    ARGUMENTS,
    CHAINS,
    FILES,
    NEVER_USED,
    USED,
    heading_of,
    is_converted,
)
from comerc.batch.sheet import MAX_LISTED, Place, joined, read_sheet, unknown, unread_numbers
from comerc.case.options import Options
from comerc.errors import InputError
from comerc.formats.sources import FilePath
from comerc.formats.transforms.links import links, located

Cases: TypeAlias = FilePath | Iterable[Mapping[str, Any]]

MAX_CASES = 10_000
MAX_WEIGHT = 1e6
MAX_FRACTIONS = 1000
_FLAG = re.compile(r"(?<!\S)--([a-z]+(?:-[a-z]+)?)")


@dataclass(frozen=True, kw_only=True, eq=False)
class Entry:
    """One case. Its paths are absolute."""

    number: int  # from 1, in the table's order
    place: Place
    name: str | None
    weight: float | None
    fractions: int | None  # of the course that it belongs to
    course: str | None
    filled: frozenset[str]  # the columns in which it has a value
    options: Options

    @property
    def paths(self) -> list[tuple[str, Path]]:
        """Each file that the case names, behind its column."""
        given = (
            (column, link.source)
            for column in FILES
            for link in links(getattr(self.options, column))
        )
        return [(column, path) for column, path in given if isinstance(path, Path)]

    def fault(self, error: Exception | str) -> str:
        """One of ``remap``'s messages, behind the cell that it is about."""
        message, flag = str(error), _first_flag(str(error))
        about = [
            (len(path.parts), column == flag, column)  # one export may fill several columns
            for column, path in self.paths
            if message.startswith((f"{path}:", f"{path}{os.sep}"))
        ]
        return self.place.fault(message, max(about)[2] if about else flag)


@dataclass(frozen=True, kw_only=True, eq=False)
class Table:
    """The cases in the order given."""

    name: str
    entries: tuple[Entry, ...]
    warnings: tuple[str, ...]


def listed(faults: Sequence[str]) -> str:
    """One a line, and no more than can be read."""
    more = [f"... and {len(faults) - MAX_LISTED} more."] if len(faults) > MAX_LISTED else []
    return "\n".join([*faults[:MAX_LISTED], *more])


def places_text(entries: Sequence[Entry]) -> str:
    """Such as "row 2, row 5 and 3 more"."""
    return joined([entry.place for entry in entries])


def absolute(source: Any) -> Any:
    """A path as a worker in another folder can open it; anything else as it is."""
    return Path(source).absolute() if isinstance(source, str | os.PathLike) else source


def read_cases(cases: Cases, *, unused: Sequence[str], shared: Mapping[str, Any]) -> Table:
    """Every case's options: the ``shared`` ones, with its own on top.

    Args:
        cases: The table's path, or a dictionary of ``comerc.remap``'s arguments for each case.
        unused: Columns that mean nothing to this command. They are ignored, with a warning.
        shared: Arguments that were given once for all cases.
    """
    Options(**{"dose": "", "prescription_gy": 1.0, "uniform_density_g_cm3": 1.0, **shared})
    warnings: list[str] = []
    if isinstance(cases, str | os.PathLike):
        name, rows = str(cases), read_sheet(Path(cases), warnings)
    else:
        name, rows = "cases", _from_dictionaries(cases, warnings)
    entries: list[Entry] = []
    ignored: set[str] = set()
    for place, values in rows:
        if len(entries) == MAX_CASES:
            raise InputError(f"{name}: it is past the limit of {MAX_CASES:,} cases. Give fewer.")
        for column in values.keys() & {*unused, *NEVER_USED}:
            value = values.pop(column)
            if not (isinstance(value, Path) and value == shared.get(column)):
                ignored.add(column)
        entries.append(_entry(len(entries) + 1, place, values, shared))
    if not entries:
        raise InputError(f"{name}: it holds no case. Give one row for each, under the headings.")
    warnings += [f"The column {one} is not used by this command." for one in sorted(ignored)]
    return Table(name=name, entries=tuple(entries), warnings=tuple(warnings))


def _entry(number: int, place: Place, values: dict[str, Any], shared: Mapping[str, Any]) -> Entry:
    if "dose" not in values:
        raise InputError(place.fault("it is empty. Give this case's dose.", "dose"))
    filled = frozenset(values)
    name, weight = values.pop("name", None), values.pop("weight", None)
    if weight is not None and not (isinstance(weight, Real) and 0 <= float(weight) <= MAX_WEIGHT):
        message = f"it is {weight!r}. Give a number from 0 to {MAX_WEIGHT:,.0f}."
        raise InputError(place.fault(message, "weight"))
    fractions, course = values.pop("fractions", None), values.pop("course", None)
    if isinstance(fractions, bool) or not (
        fractions is None
        or (isinstance(fractions, Real) and fractions in range(1, MAX_FRACTIONS + 1))
    ):
        message = f"it is {fractions!r}. Give a whole number from 1 to {MAX_FRACTIONS:,}."
        raise InputError(place.fault(message, "fractions"))
    arguments = {**shared, **{ARGUMENTS.get(key, key): value for key, value in values.items()}}
    arguments["tolerances_gy"] = {**shared.get("tolerances_gy", {}), **values.get("tolerance", {})}
    try:
        options = Options(**arguments)
    except InputError as error:
        raise InputError(place.fault(str(error), _first_flag(str(error)))) from None
    return Entry(
        number=number,
        place=place,
        name=None if name is None else str(name),
        weight=None if weight is None else float(weight),
        fractions=None if fractions is None else int(float(fractions)),
        course=None if course is None else str(course).strip() or None,
        filled=filled,
        options=options,
    )


def _first_flag(message: str) -> str | None:
    columns = (flag.replace("-", "_") for flag in _FLAG.findall(message))
    return next((column for column in columns if column in USED), None)


def _from_dictionaries(
    cases: Iterable[object], warnings: list[str]
) -> Iterator[tuple[Place, dict[str, Any]]]:
    unread = defaultdict(list)
    for index, case in enumerate(cases):
        place, values = Place(table=None, row=index), {}
        if not isinstance(case, Mapping):
            raise InputError(place.fault("it is no dictionary of comerc.remap's arguments."))
        for key, value in case.items():
            heading = heading_of(str(key))
            if heading is None or is_converted(heading):
                raise InputError(place.fault(unknown(str(key))))
            column = heading.column
            if column in ("", "name") and isinstance(value, Real):
                unread[str(key)].append(str(value))
            if not column or value is None:
                continue
            if column in values and column != "name":
                raise InputError(place.fault(f"it is given again as {key!r}. Remove one.", column))
            if column in CHAINS:
                values[column] = located(value, Path.cwd())
            else:
                values[column] = absolute(value) if column in FILES else value
        yield place, values
    warnings += [text for key, cells in unread.items() for text in unread_numbers(key, cells)]
