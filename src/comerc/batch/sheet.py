"""The rows of CASES.csv as values, and a warning for whatever in the file would go unread."""

import os
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import pairwise
from pathlib import Path
from typing import Any

from comerc.batch.columns import (
    ARGUMENTS,
    USED,
    Heading,
    cell_path,
    heading_of,
    parse_cell,
    unit_advice,
)
from comerc.errors import InputError
from comerc.formats.exports import archive_of
from comerc.formats.text_tables import Row, parse_number, read_rows

MAX_LISTED = 10
_COMMENT_MARKS = ("#", "//", "%", "!")
_NOTES = Heading("")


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


def joined(places: Sequence[object]) -> str:
    """Such as "row 2, row 5 and 3 more"."""
    more = [f"{len(places) - MAX_LISTED} more"] if len(places) > MAX_LISTED else []
    *others, last = [*map(str, places[:MAX_LISTED]), *more]
    return f"{', '.join(others)} and {last}" if others else last


def unknown(heading: str) -> str:
    """What to tell the user of a heading or key that is none of ours."""
    if advice := unit_advice(heading):
        return f"the unit in {heading!r} is not read. {advice}"
    close = get_close_matches(heading.casefold(), USED, n=1)
    guess = f"Is it {close[0]}? " if close else ""
    return f"{heading!r} is unknown. {guess}The choices are {', '.join(USED)} and note."


def read_sheet(path: Path, warnings: list[str]) -> Iterator[tuple[Place, dict[str, Any]]]:
    """Each case's values by column. ``warnings`` is complete once they have all been taken."""
    rows = [row for row in read_rows(path) if not _is_comment(row)]
    start = next((index for index, row in enumerate(rows) if _is_header(row)), None)
    if start is None:
        raise InputError(
            f"{path}: no row has the heading dose and another beside it. Save the table as CSV "
            "with headings such as dose,ct,push,target,prescription."
        )
    folder, header = path.absolute().parent, rows[start]
    headings = _headings(Place(table=str(path), row=header.line), header.cells)
    warnings += _above_the_headings(rows[:start], folder)
    cases = _without_comments(rows[start + 1 :], headings, folder, warnings)
    guesses: list[str] = []
    for row in cases:
        place = Place(table=str(path), row=row.line)
        yield place, _values(place, row, headings, folder, guesses)
    warnings += guesses[:1]
    if long := [f"row {row.line}" for row in cases if any("\n" in cell for cell in row.cells)]:
        warnings += _over_several_lines(cases, long)
    for index, (heading, text) in enumerate(zip(headings, header.cells, strict=True)):
        cells = [row.cells[index] for row in cases if any(row.cells[index : index + 1])]
        if heading and heading.column in ("", "name"):
            warnings += unread_numbers(text, cells)
        elif heading and heading.column == "weight":
            warnings += _doubtful_weights(heading, cells)


def _values(
    place: Place, row: Row, headings: Sequence[Heading | None], folder: Path, guesses: list[str]
) -> dict[str, Any]:
    values = {}
    for index, cell in enumerate(row.cells):
        heading = headings[index] if index < len(headings) else None
        if cell and heading is None:
            message = f"{cell!r} has no heading. Add one, or quote a value that holds a comma."
            raise InputError(place.fault(message, str(index + 1)))
        if not (cell and heading and heading.column):
            continue
        try:
            values[heading.column] = value = parse_cell(heading, cell, folder)
        except ValueError as error:
            raise InputError(place.fault(f"it holds {cell!r}. {error}", heading.column)) from None
        if row.guessed and not cell.isascii() and isinstance(value, str | Path):
            guesses.append(_guess(place, heading.column, cell, value))
    return values


def _guess(place: Place, column: str, cell: str, value: object) -> str:
    """A warning about a guessed code page; an error if the guess names no file."""
    reading = f"{cell!r} was read as Windows-1252, because the table is not Unicode"
    remedy = "save the table as CSV UTF-8."
    if isinstance(value, Path) and not (os.path.lexists(value) or archive_of(value)):
        message = f"{reading}, and there is no such file. Correct the path, or {remedy}"
        raise InputError(place.fault(message, column))
    return f"In {place}: {reading}. If that is not what you wrote, {remedy}"


def _is_comment(row: Row) -> bool:
    return row.cells[0].startswith("#") and not any(row.cells[1:])


def _is_header(row: Row) -> bool:
    names = (re.split(r"[(\[]", cell)[0] for cell in row.cells)
    columns = [heading.column for heading in map(heading_of, names) if heading]
    return "dose" in columns and sum(map(bool, row.cells)) > 1


def _headings(place: Place, texts: list[str]) -> list[Heading | None]:
    """None where there is no heading."""
    headings: list[Heading | None] = []
    for number, text in enumerate(texts, 1):
        heading, taken = heading_of(text), [one.column for one in headings if one]
        if text and heading is None:
            raise InputError(place.fault(unknown(text), str(number)))
        if (heading and heading.column == "name" and "name" in taken) or (number == 1 and not text):
            heading = _NOTES  # a second label, or the row numbers that pandas and R write
        if heading and heading.column and heading.column in taken:
            message = f"{heading.column} comes twice. Remove one."
            raise InputError(place.fault(message, str(number)))
        headings.append(heading)
    return headings


def _names_a_file(cell: str, folder: Path) -> bool:
    return any(map(str.isalnum, cell)) and os.path.lexists(cell_path(cell, folder))


def _above_the_headings(titles: Sequence[Row], folder: Path) -> list[str]:
    """Sorting a sheet can put cases there."""
    lost = [
        f"row {row.line}"
        for row in titles
        if sum(map(bool, row.cells)) > 1 and any(_names_a_file(one, folder) for one in row.cells)
    ]
    remedy = "If that is a case, move it below them."
    return (
        [f"A file is named in {joined(lost)}, above the headings, and is not read. {remedy}"]
        if lost
        else []
    )


def _without_comments(
    rows: Sequence[Row], headings: Sequence[Heading | None], folder: Path, warnings: list[str]
) -> list[Row]:
    """A mark may begin a name, as in "#1", so a row that can still be read is a case."""
    dose = next(index for index, one in enumerate(headings) if one and one.column == "dose")
    is_label = headings[0] is not None and headings[0].column in ("", "name", "course")
    cases, left_out, used = [], [], []
    for row in rows:
        first = row.cells[0]
        if not first.startswith(_COMMENT_MARKS) or (not is_label and _names_a_file(first, folder)):
            cases.append(row)
        elif first.startswith("#") and not (is_label and any(row.cells[dose : dose + 1])):
            left_out.append(f"row {row.line}")
        else:
            cases.append(row)
            used += [row] * is_label
    if left_out:
        warnings.append(f"A # makes a comment of {joined(left_out)}, which is left out.")
    if used and not (len(used) == len(cases) and all(one.cells[0][1:2].isdigit() for one in used)):
        warnings.append(
            f"A comment mark begins {joined([f'row {row.line}' for row in used])}, but it is read "
            f"as part of a label ({used[0].cells[0]!r}) and the case IS used. To leave a case out, "
            "delete its row."
        )
    return cases


def _over_several_lines(rows: Sequence[Row], long: Sequence[str]) -> list[str]:
    later_lines = (cell.partition("\n")[2] for row in rows for cell in row.cells)
    if not any(re.search(r"[,;\t|]\S", text) for text in later_lines):
        return []
    return [
        f"A quoted cell runs over several lines in {joined(long)}. If one of them was meant as a "
        "row, remove the stray quote."
    ]


def unread_numbers(heading: str, cells: Sequence[str]) -> list[str]:
    """A warning if a column of labels or notes seems to hold weights, or numbers of fractions."""
    kind = "".join(re.findall(r"[a-z#]+", heading.casefold()))
    numeric = [cell for cell in cells if re.fullmatch(r"[\d.,]+(\s*%|/\d+|[eE]-\d+)?", cell)]
    values = [parse_number(cell.removesuffix("%").strip()) for cell in numeric]
    whole = [int(one) for one in values if one is not None and one.is_integer()]
    if not numeric or kind.startswith("date") or kind in ("id", "caseid", "patient", "patientid"):
        return []
    if len(whole) < len(numeric):  # shares, unless they are dates or numbered like 1.1, 1.2
        is_label = all(
            one is None and "/" not in cell for one, cell in zip(values, numeric, strict=True)
        )
    elif kind == "phase":  # breathing phases are named 0%, 10% ...
        is_label = sum(whole) != 100 or 0 in whole or not all("%" in cell for cell in numeric)
    elif any("%" in cell for cell in numeric):
        is_label = False
    elif kind in ("fraction", "part"):
        steps = {after - before for before, after in pairwise(sorted(set(whole)))}
        is_label = min(whole) <= 1 or steps == {1}
    else:
        is_label = kind in ("", "#", "name", "case", "label", "beam") or kind.startswith("patient")
    if is_label:
        return []
    which = f"column {heading!r}" if heading else "first column"
    return [
        f"The {which} holds numbers, such as {numeric[0]}, but is only a label or a note and "
        "changes no dose. Shares belong under weight, and numbers of fractions under fractions."
    ]


def _doubtful_weights(heading: Heading, cells: Sequence[str]) -> list[str]:
    bare = [value for value in map(parse_number, cells) if value is not None]
    if heading.unit and bare and 0 < max(bare) <= 1:
        return [f"The weights are headed as percentages, so {max(bare):g} is {max(bare) / 100:g}."]
    if not heading.unit and len(bare) > 1 and abs(sum(bare) - 100) < 0.5:
        return [
            "The weights add up to 100, and multiply the doses as they are. If they are "
            "percentages, head the column 'weight (%)'."
        ]
    if not heading.unit and any(one > 1 for one in bare) and any("%" in cell for cell in cells):
        return [f"Some weights are percentages, but {max(bare):g} has no % and is taken as it is."]
    return []
