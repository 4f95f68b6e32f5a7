"""What code outside ``methods`` needs to know of a method, so that it never asks which one ran."""

from collections.abc import Mapping
from dataclasses import dataclass

from comerc.case.options import Options
from comerc.errors import refusal


@dataclass(frozen=True, kw_only=True)
class MethodTraits:
    """The ways in which the methods differ for their callers.

    Attributes:
        uses_seed: Whether it draws random points.
        bounds_each_voxel: Whether its result has the image ``bound``.
        checks_by_remapping: Whether its checks do most of the work of its run.
        keeps_file_bytes: Whether its images are written with the bytes of earlier releases. Other
            images are written for speed.
        accuracy_options: The options that set how accurately it works.
        certificate_keys: The top-level keys that name it in a certificate. The sampled method has
            none, because its certificates are older than the choice of a method.
        error_name: What its bounds are bounds on, as a heading.
        if_target_too_fine: What comes of target voxels much smaller than the dose's, as a clause.
    """

    uses_seed: bool
    bounds_each_voxel: bool
    checks_by_remapping: bool
    keeps_file_bytes: bool
    accuracy_options: tuple[str, ...]
    certificate_keys: Mapping[str, str]
    error_name: str
    if_target_too_fine: str


SAMPLED = MethodTraits(
    uses_seed=True,
    bounds_each_voxel=False,
    checks_by_remapping=False,
    keeps_file_bytes=True,
    accuracy_options=("levels", "tolerance"),
    certificate_keys={},
    error_name="Sampling error",
    if_target_too_fine="each gets few points and the bounds are wide",
)
GEOMETRIC = MethodTraits(
    uses_seed=False,
    bounds_each_voxel=True,
    checks_by_remapping=True,
    keeps_file_bytes=False,
    accuracy_options=("tolerance",),
    certificate_keys={"method": "geometric"},
    error_name="Remapping error",
    if_target_too_fine="its steps will show",
)


def traits_of(method: str) -> MethodTraits:
    """Return the traits of the method that ``Options.method`` or ``Options.reference`` names."""
    return {"sampled": SAMPLED, "geometric": GEOMETRIC}[method]


def check_method_options(options: Options) -> None:
    """Refuse an option that the chosen method cannot honour. No file is opened."""
    if options.levels is not None and "levels" not in traits_of(options.method).accuracy_options:
        raise refusal(
            "levels_without_sampling",
            "{option.levels} counts the points of the sampled method, and the geometric one has "
            "none. Leave it out; {option.tolerance} sets how far it refines.",
        )
