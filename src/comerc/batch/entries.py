"""CASES.csv, or a list of dictionaries, as checked options. No image is opened here."""

import os
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from numbers import Real
from pathlib import Path
from typing import Any, TypeAlias

from comerc.batch.columns import ARGUMENTS, FILES, NEVER_USED, USED, column_of, parse_cell
from comerc.case.options import Options
from comerc.errors import InputError
from comerc.formats.sources import FilePath
from comerc.formats.text_tables import Row, read_rows

Cases: TypeAlias = FilePath | Iterable[Mapping[str, Any]]

MAX_CASES = 10_000
MAX_WEIGHT = 1e6
MAX_LISTED = 10
_FLAG = re.compile(r"(?<!\S)--([a-z]+(?:-[a-z]+)?)")


@dataclass(frozen=True, kw_only=True)
class Place:
    """Where a case was given, for messages."""

    table: str | None  # None for a list of dictionaries
    row: int  # as a spreadsheet numbers it, or the index in the list

    def __str__(self) -> str:
        return f"row {self.row}" if self.table else f"cases[{self.row}]"

    def fault(self, message: str, column: str | None = None) -> str:
        """The message behind the table, the row and the column."""
        if self.table is None:
            return f"{self}{f'[{ARGUMENTS.get(column, column)!r}]' if column else ''}: {message}"
        return f"{self.table}, {self}{f', column {column}' if column else ''}: {message}"


@dataclass(frozen=True, kw_only=True, eq=False)
class Entry:
    """One case. Its paths are absolute."""

    number: int  # from 1, in the table's order
    place: Place
    name: str | None
    weight: float | None
    options: Options

    def fault(self, error: Exception | str) -> str:
        """One of ``remap``'s messages, behind the cell that it is about."""
        message = str(error)
        paths = {column: getattr(self.options, column) for column in FILES}
        about = [
            (len(path.parts), column)
            for column, path in paths.items()
            if isinstance(path, Path) and message.startswith((f"{path}:", f"{path}{os.sep}"))
        ]
        return self.place.fault(message, max(about)[1] if about else _first_flag(message))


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
    more = [f"{len(entries) - MAX_LISTED} more"] if len(entries) > MAX_LISTED else []
    *others, last = [*(str(entry.place) for entry in entries[:MAX_LISTED]), *more]
    return f"{', '.join(others)} and {last}" if others else last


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
    guesses: list[str] = []
    if isinstance(cases, str | os.PathLike):
        name, rows = str(cases), _from_file(Path(cases), guesses)
    else:
        name, rows = "cases", _from_dictionaries(cases)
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
    warnings = (f"The column {one} is not used by this command." for one in sorted(ignored))
    return Table(name=name, entries=tuple(entries), warnings=(*guesses[:1], *warnings))


def _entry(number: int, place: Place, values: dict[str, Any], shared: Mapping[str, Any]) -> Entry:
    for column in ("dose", "prescription"):
        if column not in values:
            raise InputError(place.fault(f"it is empty. Give this case's {column}.", column))
    name, weight = values.pop("name", None), values.pop("weight", None)
    if weight is not None and not (isinstance(weight, Real) and 0 <= float(weight) <= MAX_WEIGHT):
        message = f"it is {weight!r}. Give a number from 0 to {MAX_WEIGHT:,.0f}."
        raise InputError(place.fault(message, "weight"))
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
        options=options,
    )


def _first_flag(message: str) -> str | None:
    columns = (flag.replace("-", "_") for flag in _FLAG.findall(message))
    return next((column for column in columns if column in USED), None)


def _unknown(heading: str) -> str:
    close = get_close_matches(heading.casefold(), USED, n=1)
    guess = f"Is it {close[0]}? " if close else ""
    return f"{heading!r} is unknown. {guess}The choices are {', '.join(USED)} and note."


def _from_dictionaries(cases: Iterable[object]) -> Iterator[tuple[Place, dict[str, Any]]]:
    for index, case in enumerate(cases):
        place, values = Place(table=None, row=index), {}
        if not isinstance(case, Mapping):
            raise InputError(place.fault("it is no dictionary of comerc.remap's arguments."))
        for key, value in case.items():
            column = column_of(str(key))
            if column is None:
                raise InputError(place.fault(_unknown(str(key))))
            if column and value is not None:
                values[column] = absolute(value) if column in FILES else value
        yield place, values


def _from_file(path: Path, guesses: list[str]) -> Iterator[tuple[Place, dict[str, Any]]]:
    """Each row's values. ``guesses`` gets a warning for each cell that may have been misread."""
    rows = (row for row in read_rows(path) if not _is_comment(row))
    header = next((row for row in rows if _is_header(row)), None)
    if header is None:
        raise InputError(
            f"{path}: no row has the heading dose and another beside it. Save the table as CSV "
            "with headings such as dose,ct,push,target,prescription."
        )
    columns = _columns(Place(table=str(path), row=header.line), header.cells)
    for row in rows:
        place, values = Place(table=str(path), row=row.line), {}
        for index, cell in enumerate(row.cells):
            column = columns[index] if index < len(columns) else None
            if cell and column is None:
                message = f"{cell!r} has no heading. Add one, or quote a value that holds a comma."
                raise InputError(place.fault(message, str(index + 1)))
            try:
                if cell and column:
                    values[column] = parse_cell(column, cell, path.absolute().parent)
            except ValueError as error:
                raise InputError(place.fault(f"it holds {cell!r}. {error}", column)) from None
            if column and row.guessed and not cell.isascii():
                guesses.append(_guess(place, column, cell, values[column]))
        yield place, values


def _guess(place: Place, column: str, cell: str, value: object) -> str:
    """A warning about a guessed code page; an error if the guess names no file."""
    reading = f"{cell!r} was read as Windows-1252, because the table is not Unicode"
    remedy = "save the table as CSV UTF-8."
    if isinstance(value, Path) and not os.path.lexists(value):
        message = f"{reading}, and there is no such file. Correct the path, or {remedy}"
        raise InputError(place.fault(message, column))
    return f"In {place}: {reading}. If that is not what you wrote, {remedy}"


def _is_comment(row: Row) -> bool:
    """A row of several cells is a case even if it starts with a hash: none is dropped unseen."""
    return row.cells[0].startswith("#") and not any(row.cells[1:])


def _is_header(row: Row) -> bool:
    return "dose" in map(column_of, row.cells) and sum(map(bool, row.cells)) > 1


def _columns(place: Place, headings: list[str]) -> list[str | None]:
    """Each heading's column: empty for notes, None where there is no heading."""
    columns: list[str | None] = []
    for number, heading in enumerate(headings, 1):
        column = column_of(heading)
        if heading and column is None:
            raise InputError(place.fault(_unknown(heading), str(number)))
        if (column == "name" and column in columns) or (number == 1 and not heading):
            column = ""  # a second label, or the row numbers that pandas and R write
        if column and column in columns:
            raise InputError(place.fault(f"{column} comes twice. Remove one.", str(number)))
        columns.append(column)
    if "prescription" not in columns:
        message = "there is no such heading. Add it, with each case's prescription in Gy."
        raise InputError(place.fault(message, "prescription"))
    return columns
