"""What every reader of a transform returns, and the checks of numbers that they share."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from comerc.errors import InputError
from comerc.formats.reading import MAX_FIELD_NODES, check_size
from comerc.space.chains import Step
from comerc.space.geometry import Geometry, homogeneous
from comerc.space.splines import Spline
from comerc.space.volume import Provenance
from comerc_frozen.stable import Floats

MAX_TEXT_BYTES = 2_000_000_000
_BYTE_ORDER_MARKS = (b"\xff\xfe", b"\xfe\xff")


@dataclass(frozen=True, kw_only=True, eq=False)
class Stored:
    """One source's steps, in the order in which they act on a point of the fixed image."""

    steps: Sequence[Step]
    kind: str  # in words, for the certificate
    provenance: Provenance
    warnings: tuple[str, ...] = ()


def cut_short(name: Path | str, sign: str) -> InputError:
    """The refusal of a file that ends too early."""
    return InputError(f"{name}: it is cut short: {sign}. Copy or export it again.")


def read_text(path: Path) -> str:
    """A text file with plain line ends, in UTF-8 or UTF-16. Empty if the file is binary."""
    with path.open("rb") as stream:
        start = stream.read(4096)
    wide = start.startswith(_BYTE_ORDER_MARKS)
    if b"\0" in start and not wide:
        return ""
    if path.stat().st_size > MAX_TEXT_BYTES:
        raise InputError(
            f"{path}: it is past the limit of {MAX_TEXT_BYTES:,} bytes for a transform in text. "
            "Save it as a displacement field (MHA, NRRD or NIfTI)."
        )
    return path.read_text(
        "utf-16" if wide else "utf-8-sig", "replace" if wide else "surrogateescape"
    )


def unfinished_line(path: Path, text: str) -> tuple[str, ...]:
    """A warning if the text stops right behind a digit, as it would if cut inside a number."""
    if text[-1:].isspace() or "#" in text[text.rfind("\n") + 1 :]:
        return ()
    return (
        f"{path.name} does not end with a line break, as programs end it. If it was not typed by "
        "hand, it may be cut short inside its last number.",
    )


def numbers_in(name: Path | str, label: str, text: str) -> Floats:
    """The numbers in a text, with white space between them."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # an older NumPy only warns, and stops reading
            return np.fromstring(text, sep=" ") if text and not text.isspace() else np.empty(0)
    except (ValueError, DeprecationWarning):
        raise InputError(
            f"{name}: its {label} holds something other than numbers with decimal points. "
            "Export it again."
        ) from None


def check_count(name: Path | str, label: str, found: int, *allowed: int) -> None:
    """Refuse too few numbers, and too many."""
    if found in allowed:
        return
    sign = f"there are {found:,} {label} where {allowed[-1]:,} belong"
    if found < allowed[-1]:
        raise cut_short(name, sign)
    raise InputError(f"{name}: {sign}. Export it again.")


def grid_size(name: Path | str, values: Floats) -> list[int]:
    """Three whole numbers within the limit."""
    if not (np.isfinite(values).all() and (values == values.round()).all()):
        raise InputError(f"{name}: its grid size {values} is not whole numbers. Export it again.")
    size = [int(count) for count in values]
    check_size(str(name), size, MAX_FIELD_NODES)
    return size


def spline_from(
    name: Path | str,
    coefficients_mm: Floats,
    *,
    size: Sequence[int],
    origin_lps_mm: Floats,
    spacing_mm: Floats,
    direction: ArrayLike,
    order: int = 3,
) -> Spline:
    """From ITK's order: all x components, then y, then z, with the first index fastest."""
    check_count(name, "spline coefficients", coefficients_mm.size, 3 * math.prod(size))
    if order not in (0, 1, 2, 3) or min(size) <= order:
        raise InputError(
            f"{name}: a spline of order {order} on a grid of {list(size)} cannot be used. "
            "Convert it to a displacement field."
        )
    check_size(str(name), [2 * (count - order) + 1 for count in size], MAX_FIELD_NODES)  # sampled
    if not np.isfinite(coefficients_mm).all():
        raise InputError(f"{name}: some spline coefficients are NaN or infinite. Register again.")
    Geometry.from_stored(  # for its checks; one knot spacing may span a whole body
        str(name),
        origin_lps_mm=origin_lps_mm,
        direction=direction,
        spacing_mm=np.where((spacing_mm > 1000) & (spacing_mm < 16000), 1000, spacing_mm).tolist(),
        size=(1, 1, 1),
    )
    return Spline(
        base=np.eye(4),
        knots_to_lps=homogeneous(np.reshape(direction, (3, 3)) * spacing_mm, origin_lps_mm),
        coefficients_mm=np.ascontiguousarray(
            coefficients_mm.reshape(3, *size[::-1]).transpose(0, 3, 2, 1)
        ),
        order=order,
    )
