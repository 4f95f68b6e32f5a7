"""From Hounsfield units to mass density."""

import re
import unicodedata
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from comerc.errors import InputError
from comerc.formats.reading import provenance_of, remarks_on
from comerc.formats.text_tables import parse_number, read_rows
from comerc.space.volume import Provenance
from comerc_frozen.stable import Floats

MAX_DENSITY_G_CM3 = 25.0  # above any metal
_UNIT = re.compile(r"\s*(HU|g\s*/\s*(cm\^?3|cc|ml))$", re.IGNORECASE)
_THOUSANDS = re.compile(r"[-+\N{MINUS SIGN}]?[1-9]\d?[.,]\d{3}")
_OTHER_QUANTITY = re.compile(r"(?i:ele[ck]tron|stopping)|\b(R?ED|rED|SPR|RSP|RLSP)\b")


@dataclass(frozen=True, kw_only=True)
class DensityCurve:
    """Piecewise linear, and constant beyond its ends."""

    name: str
    hu: tuple[float, ...]
    g_cm3: tuple[float, ...]
    provenance: Provenance | None = None
    warnings: tuple[str, ...] = ()

    def __call__(self, values_hu: NDArray[Any]) -> Floats:
        """Density in g/cm3."""
        return np.asarray(np.interp(values_hu, self.hu, self.g_cm3))


DEFAULT_CURVE = DensityCurve(
    name="the default curve (OpenTPS's photon table)",
    hu=(-1000, -837, -525, -67, -35, 10, 52, 256, 1002, 2067, 4000),
    g_cm3=(0.00121, 0.195, 0.495, 0.967, 0.991, 1.0, 1.062, 1.161, 1.609, 2.15, 2.82),
)


def read_density_curve(path: Path) -> DensityCurve:
    """Two columns of numbers, HU and g/cm3. Titles, headings and labels are passed over."""
    lines: list[int] = []
    points: list[list[tuple[float, str]]] = []  # each number, and how it was written
    remarks = []
    for line, cells, _ in read_rows(path):
        filled = [cell for cell in cells if cell]
        bare = map(_bare, filled)
        values = [(value, cell) for cell in bare if (value := parse_number(cell)) is not None]
        heading = not points and not values
        if heading and (other := _OTHER_QUANTITY.search(" ".join(filled))):
            remarks = [
                f"its heading says {other[0]!r}, but its values were taken for mass density in "
                "g/cm3. Give a curve of mass density."
            ]
        if heading or filled[0].startswith(("#", "```")):
            continue
        if len(values) != 2:
            raise InputError(
                f"{path}: line {line} holds {filled}, not two numbers. "
                "Give HU in the first column and g/cm3 in the second."
            )
        lines.append(line)
        points.append(values)
    if len(points) < 2:
        raise InputError(f"{path}: it has no curve. Give two or more rows of HU and g/cm3.")
    firsts, seconds = ([point[column][0] for point in points] for column in (0, 1))
    if all(0 <= value <= MAX_DENSITY_G_CM3 for value in firsts) and np.ptp(seconds) > 100:
        points = [point[::-1] for point in points]  # only HU can span so much
    _refuse_thousands(path, lines, [point[0][1] for point in points])
    if points[0][0] > points[-1][0]:
        lines, points = lines[::-1], points[::-1]
    hu, g_cm3 = (tuple(point[column][0] for point in points) for column in (0, 1))
    _check_points(path, lines, hu, g_cm3)
    return DensityCurve(
        name="the user's curve",
        hu=hu,
        g_cm3=g_cm3,
        provenance=provenance_of(path),
        warnings=remarks_on(path, remarks),
    )


def _bare(cell: str) -> str:
    """A cell in plain digits, without its unit or a space between thousands."""
    cell = _UNIT.sub("", unicodedata.normalize("NFKC", cell))
    return re.sub(r"(?<=\d) (?=\d{3}$)", "", cell)


def _refuse_thousands(path: Path, lines: list[int], cells: list[str]) -> None:
    """Among whole numbers, -1.000 is a thousand to some readers and one to others."""
    marked = {
        line: cell for line, cell in zip(lines, cells, strict=True) if re.search("[.,]", cell)
    }
    if marked and all(map(_THOUSANDS.fullmatch, marked.values())):
        line, cell = min(marked.items())
        raise InputError(
            f"{path}: {cell} HU on line {line} seems to have a thousands separator. "
            "Write the numbers without one."
        )


def _check_points(
    path: Path, lines: list[int], hu: tuple[float, ...], g_cm3: tuple[float, ...]
) -> None:
    for index, line in enumerate(lines):
        if not 0 <= g_cm3[index] <= MAX_DENSITY_G_CM3:
            raise InputError(
                f"{path}: line {line} gives a density of {g_cm3[index]:g}. "
                "Give HU in the first column and g/cm3 in the second."
            )
        if index and not hu[index - 1] < hu[index] < np.inf:
            raise InputError(
                f"{path}: {hu[index]:g} HU on line {line} is repeated or out of order. "
                "Sort the rows by HU and write no thousands separators."
            )
    if hu[-1] - hu[0] < 100:
        raise InputError(
            f"{path}: it spans only {hu[0]:g} to {hu[-1]:g} HU. "
            "Give HU in the first column, with no thousands separators."
        )
