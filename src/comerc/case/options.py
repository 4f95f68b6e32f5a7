"""What defines one case: the options of ``comerc remap`` and ``comerc.remap``."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise
from numbers import Integral, Real

from comerc.errors import InputError
from comerc.formats.density_curve import MAX_DENSITY_G_CM3
from comerc.formats.sources import FilePath, ImageSource
from comerc.formats.transforms.links import FIELD_UNITS, MAX_LINKS, ChainSource, links
from comerc_frozen.settings import ENDPOINTS, Settings

METHODS = ("sampled", "geometric")
GEOMETRIC_MAX_ABS_SHARE = 0.01  # of the prescription
MAX_LEVEL = 64
MAX_REFERENCE_POINTS = 2**22
REFERENCE_TO_LAST_LEVEL = 16  # in points, as in the study
MAX_PRESCRIPTION_GY = 1000.0


@dataclass(frozen=True, kw_only=True, eq=False)
class Options:
    """Checked on construction, before any file is opened. ``comerc.remap`` explains each."""

    dose: ImageSource
    prescription_gy: float | None = None  # until it has been taken from the plan
    ct: ImageSource | None = None
    density: ImageSource | None = None
    uniform_density_g_cm3: float | None = None
    density_curve: FilePath | None = None
    dose_scale_gy: float | None = None
    push: ChainSource | None = None
    pull: ChainSource | None = None
    field_units: str = "mm"
    registration: FilePath | None = None
    target: ImageSource | None = None
    spacing_mm: float | None = None
    structures: FilePath | None = None
    masks: Mapping[str, ImageSource] = field(default_factory=dict)
    target_masks: Mapping[str, ImageSource] = field(default_factory=dict)
    tolerances_gy: Mapping[str, float] = field(default_factory=dict)
    levels: Sequence[int] | None = None
    reference_points: int | None = None
    seed: int | None = None
    method: str = "sampled"
    reference: str = "sampled"
    max_folded_percent: float | None = None

    def __post_init__(self) -> None:
        if _given(self.ct, self.density, self.uniform_density_g_cm3) != 1:
            raise InputError(
                "The dose's mass must come from exactly one source. "
                "Give one of --ct, --density and --uniform-density."
            )
        if _given(self.push, self.pull, self.registration) > 1:
            raise InputError("Give only one of --push, --pull and --registration.")
        self._check_chain()
        if self.density_curve is not None and self.ct is None:
            raise InputError("--density-curve converts a CT. Give --ct too, or leave it out.")
        for flag, value, low, high, unit in (
            ("--prescription", self.prescription_gy, 1e-6, MAX_PRESCRIPTION_GY, "Gy"),
            ("--uniform-density", self.uniform_density_g_cm3, 1e-4, MAX_DENSITY_G_CM3, "g/cm3"),
            ("--dose-scale", self.dose_scale_gy, 1e-30, 1e30, "Gy"),
            ("--max-folded", self.max_folded_percent, 0.0, 100.0, "percent"),
            ("--spacing", self.spacing_mm, 0.01, 1000.0, "mm"),
        ):
            if value is not None:
                _check_range(flag, value, low, high, unit)
        for endpoint, tolerance_gy in self.tolerances_gy.items():
            if endpoint not in ENDPOINTS:
                raise InputError(f"--tolerance: {endpoint!r} is none of {', '.join(ENDPOINTS)}.")
            _check_range(f"--tolerance {endpoint}", tolerance_gy, 1e-12, MAX_PRESCRIPTION_GY, "Gy")
        self._check_whole_numbers()
        self._check_method()

    def _check_method(self) -> None:
        for flag, value in (("--method", self.method), ("--reference", self.reference)):
            if value not in METHODS:
                raise InputError(f"{flag} is {value!r}. Give sampled or geometric.")
        if self.method == "geometric" and self.levels is not None:
            raise InputError(
                "--levels counts the points of the sampled method, and the geometric one has none. "
                "Leave it out; --tolerance sets how far it refines."
            )

    def _check_chain(self) -> None:
        for flag, chain in (("--push", self.push), ("--pull", self.pull)):
            if chain is not None and not 1 <= (count := len(links(chain))) <= MAX_LINKS:
                raise InputError(f"{flag} has {count} transforms. Give from 1 to {MAX_LINKS}.")
        if self.field_units not in FIELD_UNITS:
            raise InputError(f"--field-units is {self.field_units!r}. Give mm or voxels.")
        if self.field_units != "mm" and not _given(self.push, self.pull):
            raise InputError(
                "--field-units is for a field. Give --push or --pull, or leave it out."
            )

    def _check_whole_numbers(self) -> None:
        ladder = (Settings().probe_level, *self._levels, MAX_LEVEL + 1)
        whole = all(isinstance(level, Integral) for level in ladder)
        if len(ladder) < 3 or not whole or any(low >= high for low, high in pairwise(ladder)):
            raise InputError(
                f"--levels is {list(self._levels)}. Give rising whole numbers from {ladder[0] + 1} "
                f"to {MAX_LEVEL}, such as 8,16,32."
            )
        if self.seed is not None and (not isinstance(self.seed, Integral) or self.seed < 0):
            raise InputError(f"--seed is {self.seed!r}. Give a whole number from 0 up.")
        points, least = self.reference_points, self._least_reference_points
        choices = [
            2**power for power in range(least.bit_length() - 1, MAX_REFERENCE_POINTS.bit_length())
        ]
        if points is not None and points not in choices:
            raise InputError(
                f"--reference-points is {points!r}. Give a power of two from {least} to "
                f"{MAX_REFERENCE_POINTS}."
            )

    @property
    def moves(self) -> bool:
        """Whether there is a deformation."""
        return _given(self.push, self.pull, self.registration) > 0

    @property
    def prescribed_gy(self) -> float:
        """The prescription, which a loaded case always has."""
        if self.prescription_gy is None:
            raise InputError("--prescription is missing. Give it in Gy.")
        return float(self.prescription_gy)

    @property
    def _levels(self) -> Sequence[int]:
        return Settings().levels if self.levels is None else self.levels

    @property
    def _least_reference_points(self) -> int:
        """A reference must stay far finer than the estimates that it judges."""
        wanted = REFERENCE_TO_LAST_LEVEL * int(self._levels[-1]) ** 3
        return max(Settings().reference_points, 1 << (wanted - 1).bit_length())

    def settings(self) -> Settings:
        """The study's settings scaled to the prescription, with the user's own on top."""
        scaled = Settings().scaled_to(self.prescribed_gy)
        own_gy = {endpoint: float(value) for endpoint, value in self.tolerances_gy.items()}
        if self.method == "geometric":
            own_gy.setdefault("max_abs", GEOMETRIC_MAX_ABS_SHARE * scaled.prescription_gy)
        return replace(
            scaled,
            tolerances_gy=scaled.tolerances_gy._replace(**own_gy),
            levels=tuple(map(int, self._levels)),
            reference_points=int(self.reference_points or self._least_reference_points),
        )


def _given(*values: object) -> int:
    return sum(value is not None for value in values)


def _check_range(flag: str, value: object, low: float, high: float, unit: str) -> None:
    if not (isinstance(value, Real) and math.isfinite(value) and low <= float(value) <= high):
        raise InputError(f"{flag} is {value!r}. Give a number in {unit} from {low:g} to {high:g}.")
