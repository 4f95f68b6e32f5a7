"""The columns of CASES.csv: their names, and what a cell of each may hold."""

import os
import re
from collections.abc import Callable
from pathlib import Path

from comerc.formats.text_tables import parse_number

FILES = ("dose", "ct", "density", "density_curve", "push", "pull", "registration", "target")
# A column, and the argument of ``comerc.remap`` that it stands for where that has another name.
ARGUMENTS = {
    "prescription": "prescription_gy",
    "dose_scale": "dose_scale_gy",
    "uniform_density": "uniform_density_g_cm3",
    "spacing": "spacing_mm",
    "tolerance": "tolerances_gy",
    "mask": "masks",
}
NEVER_USED = ("structures", "mask", "seed", "out", "format", "threads")
_NAMES = ("id", "case", "case_id", "label", "part", "fraction", "beam", "phase")
_NOTES = re.compile(r"#.*|(note|comment|remark|description|date|patient)s?(_.*)?")


def _number(cell: str) -> float:
    value = parse_number(cell)
    if value is None:
        raise ValueError("Write a number, without a unit.")
    return value


def _weight(cell: str) -> float:
    return _number(cell[:-1].strip()) / 100 if cell.endswith("%") else _number(cell)


def _levels(cell: str) -> tuple[int, ...]:
    if not re.fullmatch(r"[0-9]{1,3}([ ,;]+[0-9]{1,3})*", cell):
        raise ValueError("Write whole numbers, such as 8 16 32.")
    return tuple(map(int, re.findall("[0-9]+", cell)))


def _tolerances(cell: str) -> dict[str, float]:
    pairs = [pair.partition("=") for pair in re.split(r"[ ;]+", re.sub(r" *= *", "=", cell))]
    if any(parse_number(value) is None for _, _, value in pairs):
        raise ValueError("Write ENDPOINT=GY, such as max_abs=2.5, with spaces between several.")
    return {endpoint: _number(value) for endpoint, _, value in pairs}


_PARSERS: dict[str, Callable[[str], object]] = {
    "prescription": _number,
    "dose_scale": _number,
    "uniform_density": _number,
    "spacing": _number,
    "tolerance": _tolerances,
    "levels": _levels,
    "weight": _weight,
    "name": str,
}
USED = (*FILES, *_PARSERS)


def column_of(heading: str) -> str | None:
    """The column that a heading means: empty for the user's own notes, None if it is unknown."""
    word = re.sub(r"[^\w#]+", "_", heading.casefold().replace("\N{SUPERSCRIPT THREE}", "3"))
    word = word.strip("_")
    word = next((column for column, argument in ARGUMENTS.items() if argument == word), word)
    if word in (*USED, *NEVER_USED):
        return word
    if word in _NAMES:
        return "name"
    return "" if _NOTES.fullmatch(word) else None


def parse_cell(column: str, cell: str, folder: Path) -> object:
    """A cell's value. A path is relative to the table's folder, and may be written as on Windows.

    Raises:
        ValueError: Its text says what to write instead.
    """
    if column not in FILES:
        return _PARSERS.get(column, str)(cell)
    as_typed = folder / cell
    return as_typed if os.path.lexists(as_typed) else folder / cell.replace("\\", "/")
