"""MINC's linear transforms (.xfm), whose coordinates are RAS."""

import re
from pathlib import Path

import numpy as np

from comerc.errors import InputError
from comerc.formats.reading import provenance_of
from comerc.formats.transforms.stored import Stored, check_count, cut_short, numbers_in
from comerc.space.geometry import inverse
from comerc.space.registration import check_matrix

SIGN = re.compile(r"^[ \t]*MNI Transform File", re.MULTILINE)
_RAS_TO_LPS = np.diag([-1.0, -1.0, 1.0, 1.0])
_REMEDY = "Save it as an ITK transform (.tfm) or a displacement field."


def read_minc(path: Path, text: str) -> Stored:
    """Statements end in a semicolon. Of several transforms, the first acts first."""
    if re.search(r"^%.*ITK-XFM", text, re.MULTILINE):
        raise InputError(
            f"{path}: it is a MINC transform that ITK wrote, and some versions write LPS where the "
            f"format has RAS. {_REMEDY}"
        )
    *statements, rest = re.sub(r"[%#].*", "", SIGN.sub("", text)).split(";")
    steps, opened, inverts = [], False, False
    for statement in statements:
        key, _, value = (part.strip() for part in statement.partition("="))
        if (key, value) == ("Transform_Type", "Linear") and not opened:
            opened, inverts = True, False
        elif opened and key == "Invert_Flag" and value in ("True", "False"):
            inverts = value == "True"
        elif opened and key == "Linear_Transform":
            rows = numbers_in(path, key, value)
            check_count(path, f"values of {key}", rows.size, 12)
            matrix = check_matrix(path, np.append(rows, [0, 0, 0, 1]).reshape(4, 4))
            steps.append(_RAS_TO_LPS @ (inverse(matrix) if inverts else matrix) @ _RAS_TO_LPS)
            opened = False
        else:
            raise InputError(
                f"{path}: it is a MINC transform with {statement.strip()[:50]!r}, and only linear "
                f"ones are read. {_REMEDY}"
            )
    if opened or rest.strip() or not steps:
        raise cut_short(path, "a MINC transform lacks its matrix or the semicolon behind it")
    return Stored(steps=steps, kind="MINC linear transform", provenance=provenance_of(path))
