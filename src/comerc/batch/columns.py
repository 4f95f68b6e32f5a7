"""The columns of CASES.csv: their names and units, and what a cell of each may hold."""

import os
import re
import unicodedata
from collections.abc import Callable
from dataclasses import replace
from fractions import Fraction
from pathlib import Path
from typing import NamedTuple

from comerc.formats.text_tables import parse_number
from comerc.formats.transforms.links import links, located

FILES = ("dose", "ct", "density", "density_curve", "push", "pull", "registration", "target")
CHAINS = ("push", "pull")  # a cell may list several files
# A column, and the argument of ``comerc.remap`` that it stands for where that has another name.
ARGUMENTS = {
    "prescription": "prescription_gy",
    "dose_scale": "dose_scale_gy",
    "uniform_density": "uniform_density_g_cm3",
    "spacing": "spacing_mm",
    "tolerance": "tolerances_gy",
    "mask": "masks",
    "target_mask": "target_masks",
}
NEVER_USED = ("structures", "mask", "target_mask", "seed", "out", "format", "threads")
_NAMES = ("id", "case", "case_id", "label", "part", "fraction", "beam", "phase")
_NOTES = re.compile(r"#.*|(note|comment|remark|description|date|patient)s?(_.*)?")

# Each column's units as they are written in lower case, and how many of its own unit that is.
_GY = {"gy": "1", "gray": "1", "gy rbe": "1", "gyrbe": "1", "gye": "1", "cgy": ".01", "mgy": ".001"}
_DENSITY = {"g cm3": "1", "g cc": "1", "g ml": "1", "kg m3": ".001"}
_UNITS = {
    "prescription": _GY,
    "dose_scale": _GY,
    "tolerance": _GY,
    "uniform_density": _DENSITY,
    "spacing": {"mm": "1", "cm": "10"},
    "weight": {"%": ".01", "percent": ".01", "pct": ".01"},
    # A file's values are never converted for a heading, so it may only say what is assumed.
    "dose": {unit: one for unit, one in _GY.items() if one == "1"},
    "ct": {"hu": "1"},
    "density": {unit: one for unit, one in _DENSITY.items() if one == "1"},
    "push": {"mm": "1"},
    "pull": {"mm": "1"},
}
_QUANTITY = re.compile(r"(\W?[\d.,]+(?:[eE]\W?\d+)?)(?:\s*/\s*([\d.,]+))?\s*([^\d\s.,/].*)?")
_FULL_WIDTH = {code + 0xFEE0: code for code in range(0x21, 0x7F)}  # as East Asian keyboards type
_QUOTES = "\"'\N{LEFT DOUBLE QUOTATION MARK}\N{RIGHT DOUBLE QUOTATION MARK}" + (
    "\N{LEFT SINGLE QUOTATION MARK}\N{RIGHT SINGLE QUOTATION MARK}\N{DOUBLE LOW-9 QUOTATION MARK}"
)


class Heading(NamedTuple):
    """What a heading means."""

    column: str  # empty for the user's own notes
    unit: str = ""


def _words(text: str) -> str:
    """In lower case, with single spaces. A sign that may be a unit is a word too."""
    text = unicodedata.normalize("NFKC", text).casefold().replace("^", "")
    return " ".join(re.findall(r"(?:[^\W_]|#)+|[%\N{PER MILLE SIGN}\N{DEGREE SIGN}]", text))


def _number(cell: str, column: str, unit: str) -> float:
    """A number or a ratio, in its own unit if it has one, or else in the heading's."""
    match, units = _QUANTITY.fullmatch(cell.translate(_FULL_WIDTH)), _UNITS[column]
    top, bottom = (parse_number(match[1]), parse_number(match[2] or "1")) if match else (None, None)
    own_unit = (_words(match[3]) or match[3]) if match and match[3] else ""
    if not match or top is None or not bottom or own_unit not in ("", *units):
        example = "0.25, 25% or 1/4" if column == "weight" else f"2 or 2 {_spelt(column)}"
        raise ValueError(f"Write a number, such as {example}.")
    if match[2] and (column != "weight" or unit or own_unit):
        raise ValueError("Write one number. Only a weight with no unit may be a ratio.")
    scale = Fraction(units.get(own_unit or unit, "1"))
    return top * scale.numerator / scale.denominator / bottom


def _spelt(column: str) -> str:
    return {"uniform_density": "g/cm3", "spacing": "mm"}.get(column, "Gy")


def _fractions(cell: str) -> float:
    value = parse_number(re.sub(r"(?i)\s*(fx|fractions?)$", "", cell))
    if value is None:
        raise ValueError("Write the number of fractions, such as 30.")
    return int(value) if value.is_integer() else value


def _levels(cell: str) -> tuple[int, ...]:
    if not re.fullmatch(r"[0-9]{1,3}([ ,;]+[0-9]{1,3})*", cell):
        raise ValueError("Write whole numbers, such as 8 16 32.")
    return tuple(map(int, re.findall("[0-9]+", cell)))


def _tolerances(cell: str, unit: str) -> dict[str, float]:
    before, *pieces = re.split(r"(?:^|[ ;,]+)(\w+) *= *", cell.rstrip(";"))
    endpoints = pieces[::2]
    if len(set(endpoints)) < len(endpoints):
        raise ValueError("Give each endpoint once.")
    try:
        if not before:
            values_gy = (_number(value, "tolerance", unit) for value in pieces[1::2])
            return dict(zip(endpoints, values_gy, strict=True))
    except ValueError:
        pass
    raise ValueError("Write ENDPOINT=GY, such as max_abs=2.5, with spaces between several.")


_PARSERS: dict[str, Callable[[str], object]] = {
    "levels": _levels,
    "fractions": _fractions,
    "course": str,
    "name": str,
    "field_units": str.casefold,
}
_NUMBERS = ("prescription", "dose_scale", "uniform_density", "spacing", "weight")
USED = (*FILES, *_NUMBERS, "tolerance", *_PARSERS)


def heading_of(text: str) -> Heading | None:
    """None if it is unknown, or in a unit that its column cannot have."""
    words = _words(text)
    word = words.replace(" ", "_")
    word = next((column for column, argument in ARGUMENTS.items() if argument == word), word)
    if word in (*USED, *NEVER_USED):
        return Heading(word)
    if word.removesuffix("_%") in _NAMES and (word == "phase_%" or "%" not in word):
        return Heading("name")
    for column, units in _UNITS.items():
        name = column.replace("_", " ")
        unit = words.removeprefix(f"{name} ").removeprefix("in ")
        if words.startswith(f"{name} ") and unit in units:
            return Heading(column, unit)
    return Heading("") if _NOTES.fullmatch(word) else None


def is_converted(heading: Heading) -> bool:
    """Whether its unit is another than the column's own."""
    return bool(heading.unit) and _UNITS[heading.column][heading.unit] != "1"


def unit_advice(text: str) -> str | None:
    """For an unknown heading that is a column's name and a unit: what to write instead."""
    match = re.fullmatch(r"([^(\[%]+)[(\[%].*", text)
    column = (heading_of(match[1]) or Heading("")).column if match else ""
    if column == "dose":
        return "For files in another unit than Gy, add the column dose_scale: 0.01 for cGy."
    if column in (*_NUMBERS, "tolerance"):
        return f"Give it in {'parts of 1, or in %' if column == 'weight' else _spelt(column)}."
    return "Leave the unit out." if column else None


def parse_cell(heading: Heading, cell: str, folder: Path) -> object:
    """A cell's value. A path is relative to the table's folder.

    Raises:
        ValueError: Its text says what to write instead.
    """
    if heading.column in CHAINS and not os.path.lexists(cell_path(cell, folder)):
        return _chain(cell, folder)
    if heading.column in FILES:
        return cell_path(cell, folder)
    if heading.column in _NUMBERS:
        return _number(cell, *heading)
    if heading.column == "tolerance":
        return _tolerances(cell, heading.unit)
    return _PARSERS.get(heading.column, str)(cell)


def _chain(cell: str, folder: Path) -> object:
    names = [name.strip() for name in re.split(r"[;|\n]", cell) if name.strip()] or [cell]
    chain = [replace(one, source=cell_path(str(one.source), folder)) for one in links(names)]
    return located(chain, folder)


def cell_path(cell: str, folder: Path) -> Path:
    """As typed if that exists, or else without what pasting adds, and with any kind of slash."""
    if os.path.lexists(folder / cell):
        return folder / cell
    visible = "".join(one for one in cell if unicodedata.category(one) != "Cf")
    plain = visible.strip(_QUOTES).strip().replace("\\", "/") or cell
    return folder / (os.path.expanduser(plain) if plain.startswith("~/") else plain)  # noqa: PTH111
