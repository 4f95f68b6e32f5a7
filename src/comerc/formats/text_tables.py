"""Text tables as spreadsheets save them, and cells that are safe to open in one."""

import codecs
import csv
import io
import re
from pathlib import Path
from typing import NamedTuple

from comerc.errors import InputError
from comerc.formats.reading import reading

MAX_TABLE_BYTES = 10_000_000
_NUMBER = re.compile(r"[-+]?(\d+[.,]?\d*|[.,]\d+)([eE][-+]?\d+)?")


class Row(NamedTuple):
    """A row that is not blank. Its cells are trimmed."""

    line: int
    cells: list[str]
    guessed: bool  # the file does not name its encoding, so letters beyond ASCII may be misread


def read_rows(path: Path) -> list[Row]:
    """Read UTF-8, UTF-16 or Windows-1252, separated by tabs, semicolons, commas or spaces."""
    with reading(path, "a table"):
        with path.open("rb") as stream:
            raw = stream.read(MAX_TABLE_BYTES + 1)
        if len(raw) > MAX_TABLE_BYTES:
            raise InputError(
                f"{path}: it is past the limit of {MAX_TABLE_BYTES:,} bytes for a table. "
                "Check that it is the right file."
            )
        text, guessed = _decode(raw)
        if "\0" in text:
            raise InputError(f"{path}: it is not text. Save the table as CSV.")
        separator = _separator(text)
        if separator == " ":
            text = text.replace("\t", " ")
        reader = csv.reader(io.StringIO(text, None), delimiter=separator, skipinitialspace=True)
        rows = [Row(reader.line_num, [one.strip() for one in cells], guessed) for cells in reader]
    return [row for row in rows if any(row.cells) and not row.cells[0].startswith("sep=")]


def _decode(raw: bytes) -> tuple[str, bool]:
    """The text, and whether its encoding is a guess."""
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        return raw.decode("utf-32"), False
    if raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        return raw.decode("utf-16"), False
    for zeros, encoding in ((raw[1::2], "utf-16-le"), (raw[::2], "utf-16-be")):
        if zeros.count(0) > 0.8 * len(zeros):
            return raw.decode(encoding), False
    try:
        return raw.decode("utf-8-sig"), False
    except UnicodeDecodeError:
        return raw.decode("cp1252", "replace"), True


def _separator(text: str) -> str:
    """The first that most lines hold. Commas come late, as they may be decimal marks."""
    lines = [re.sub(r'"[^"]*"', "x", line).strip(" ") for line in text.splitlines() if line.strip()]
    lines = [line for line in lines if not line.startswith("#")]
    spaced_numbers = sum(
        len(words) > 1 and all(map(_NUMBER.fullmatch, words)) and not words[0].endswith(",")
        for words in map(str.split, lines)
    )
    if 2 * spaced_numbers >= len(lines):
        return " "
    for separator in ";\t|,":
        if 2 * sum(separator in line.rstrip("\t") for line in lines) >= len(lines):
            return separator
    return ","


def parse_number(cell: str) -> float | None:
    """A number with a decimal point or comma; None for anything else."""
    cell = cell.replace("\N{MINUS SIGN}", "-")
    return float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else None


def inert(text: str) -> str:
    """Text that a spreadsheet will not take for a formula."""
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text
