"""Where the study that came with this code is.

A checkout is itself the archive. An installed wheel carries the study (its sealed files, tables
and validation results) in ``comerc/_study``, so it needs no checkout.
"""

import json
from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent
BUNDLE = _PACKAGE / "_study"


def own_archive() -> Path:
    """The copy of the study that came with this code."""
    return BUNDLE if BUNDLE.is_dir() else _PACKAGE.parents[1]


@cache
def study_multiplier() -> float:
    """The formal study's conformal multiplier."""
    multiplier: float = json.loads((own_archive() / "analyses/calibration.json").read_bytes())[
        "multiplier"
    ]
    return multiplier
