"""Arithmetic and serialisation whose results do not depend on the CPU or a library's version.

Elementwise ``+ - * /``, ``sqrt``, ``cumsum``, stable sorts and ``math.fsum`` give the same bits
everywhere. ``sin``, ``exp``, ``sum``, ``@`` and their kin do not. Those may move sample points,
where a last bit almost never changes a count; any other value that came through one is rounded
before it is used or stored.
"""

import hashlib
import json
import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Ints: TypeAlias = NDArray[np.int64]
Bools: TypeAlias = NDArray[np.bool_]
Triple: TypeAlias = tuple[float, float, float]
Document: TypeAlias = dict[str, Any]


def exact_sum(values: Floats) -> float:
    """The correctly rounded sum."""
    return math.fsum(values[values != 0].data)


def ordered_sum(values: Floats) -> float:
    """The sum taken strictly from first to last: faster than ``exact_sum`` and as repeatable."""
    return float(np.cumsum(values)[-1]) if values.size else 0.0


def rounded(value: float) -> float:
    """The value to six decimals, which hides the last bits of a quantity of ordinary size."""
    return round(float(value), 6) + 0.0  # adding zero turns -0.0 into 0.0


def rounded_triple(values: Floats) -> Triple:
    """Three values, each ``rounded``."""
    x, y, z = values
    return rounded(x), rounded(y), rounded(z)


def array_sha256(values: Floats) -> str:
    """SHA-256 of the values as little-endian float64 in C order."""
    return hashlib.sha256(np.ascontiguousarray(values, dtype="<f8").data).hexdigest()


def json_bytes(document: Document) -> bytes:
    """The one stored form of a document: ASCII, sorted keys, LF, no NaN or infinity."""
    return (json.dumps(document, indent=1, sort_keys=True, allow_nan=False) + "\n").encode()


def document_sha256(document: Document) -> str:
    """SHA-256 of a document's stored form."""
    return hashlib.sha256(json_bytes(document)).hexdigest()
