"""Seeds, random draws and Sobol points.

A seed is a string. Every stream has its own, derived from its parent and a label, so no draw
depends on the order in which cases run. Uniform draws come from PCG64's raw output, the only
part of ``numpy.random`` that NumPy promises not to change.
"""

import hashlib
from collections.abc import Sequence
from functools import lru_cache
from typing import TypeVar

import numpy as np

from comerc_frozen.stable import Floats, array_sha256

Option = TypeVar("Option")

SOBOL_PIN_POINTS = 4096
SOBOL_PIN_SEED = "sobol-pin"
SOBOL_PIN_SHA256 = {
    "unscrambled": "9f8786c0ecefedc0ef1f7bb29d816443ee8c1a6bf53777b88801984be71efa67",
    "scrambled": "a95609afdf6493c73834a44e25bada7c1fa8c91761f8baeab8e221842eef170e",
}


class SobolChangedError(RuntimeError):
    """The installed SciPy or NumPy does not give the Sobol points that the study used."""


def derive_seed(parent: str, label: str) -> str:
    """The SHA-256 of ``parent/label``, in hexadecimal."""
    return hashlib.sha256(f"{parent}/{label}".encode()).hexdigest()


def _bit_generator(seed: str) -> np.random.PCG64:
    return np.random.PCG64(int.from_bytes(hashlib.sha256(seed.encode()).digest(), "big"))


def unit_draws(bits: np.random.PCG64, count: int) -> Floats:
    """Uniform draws in [0, 1): the top 53 bits of each raw 64-bit output."""
    return (bits.random_raw(count) >> np.uint64(11)).astype(np.float64) * 2.0**-53


class Stream:
    """Successive draws from one seed."""

    def __init__(self, seed: str) -> None:
        self._bits = _bit_generator(seed)

    def uniforms(self, limits: tuple[float, float], count: int) -> Floats:
        """``count`` uniform draws between the limits."""
        low, high = limits
        return low + (high - low) * unit_draws(self._bits, count)

    def uniform(self, limits: tuple[float, float]) -> float:
        """One uniform draw between the limits."""
        return float(self.uniforms(limits, 1)[0])

    def choice(self, options: Sequence[Option]) -> Option:
        """One of the options, each equally likely."""
        return options[int(self.uniform((0, len(options))))]


def cell_shifts(seed: str, cells: int) -> Floats:
    """One shift in the unit cube for each cell, shape (3, cells)."""
    return unit_draws(_bit_generator(seed), 3 * cells).reshape(cells, 3).T


def _sobol_points(count: int, seed: str | None) -> Floats:
    from scipy.stats import qmc  # slow to import, and only sampling needs it

    # Always a fresh Generator: SciPy draws other points from an integer or a used Generator.
    rng = np.random.Generator(_bit_generator(seed or ""))
    sequence = qmc.Sobol(3, scramble=seed is not None, rng=rng)
    points = np.ascontiguousarray(sequence.random_base2((count - 1).bit_length())[:count].T)
    points.setflags(write=False)
    return points


@lru_cache(maxsize=8)
def unscrambled_points(count: int) -> Floats:
    """The first points of the plain Sobol sequence, shape (3, count) (section 2.3)."""
    check_sobol()
    return _sobol_points(count, None)


def scrambled_points(seed: str, count: int) -> Floats:
    """Sobol points after a linear matrix scramble and a digital shift, shape (3, count) (2.5)."""
    check_sobol()
    return _sobol_points(count, seed)


@lru_cache(maxsize=1)
def check_sobol() -> None:
    """Name a changed library as the cause, before it shows up as different records."""
    for kind, seed in (("unscrambled", None), ("scrambled", SOBOL_PIN_SEED)):
        if array_sha256(_sobol_points(SOBOL_PIN_POINTS, seed)) != SOBOL_PIN_SHA256[kind]:
            raise SobolChangedError(
                f"the installed SciPy and NumPy give other {kind} Sobol points than the study "
                "used. Install the versions pinned in the archive's requirements."
            )
