"""``comerc remap``."""

import re
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from comerc.cli.options import (
    PATH,
    calibration_option,
    format_option,
    levels_option,
    require_guarantee_option,
    tolerance_option,
)
from comerc.cli.progress import progress
from comerc.errors import ExitStatus, InputError
from comerc.parallel import usable_cores

if TYPE_CHECKING:
    from comerc.remapping.case import Case
    from comerc.remapping.result import FileFormat
    from comerc.remapping.run import Guarantee, Run

_Option = Callable[[Callable[..., None]], Callable[..., None]]


def _masks(_: click.Context, __: click.Parameter, paths: tuple[Path, ...]) -> dict[str, Path]:
    """Name each mask after its file, or after its whole path if two files share a name."""
    stems = [re.sub(r"\.\w+(\.gz)?$", "", path.name) for path in paths]
    named = zip(stems, paths, strict=True)
    return {stem if stems.count(stem) == 1 else str(path): path for stem, path in named}


def _file(flag: str, text: str, *, required: bool = False) -> _Option:
    return click.option(flag, type=PATH, metavar="F", required=required, help=text)


def _number(flag: str, name: str, unit: str, text: str, *, required: bool = False) -> _Option:
    return click.option(flag, name, type=float, metavar=unit, required=required, help=text)


@click.command("remap")
@_file("--dose", "RT Dose, MHA, NRRD or NIfTI, in Gy.", required=True)
@_number("--dose-scale", "dose_scale_gy", "GY", "The dose that a value of 1 stands for.")
@_file("--ct", "The dose's CT in HU: a DICOM folder, one of its slices, or an image.")
@_file("--density-curve", "A table of HU and g/cm3, in place of the default curve.")
@_file("--density", "An image in g/cm3, in place of a CT.")
@_number("--uniform-density", "uniform_density_g_cm3", "G_CM3", "One density, in place of a CT.")
@_file("--push", "A field or transform from dose to target (the dose is on the fixed image).")
@_file("--pull", "A field or transform from target to dose (the dose is on the moving image).")
@_file("--registration", "A DICOM registration; its frames of reference give the direction.")
@_file("--target", "An image with the wanted grid. Default: the dose's, over the deformed dose.")
@_number("--spacing", "spacing_mm", "MM", "Cover the target with cubes of this side instead.")
@_number("--prescription", "prescription_gy", "GY", "Scales the tolerances.", required=True)
@click.option("--out", type=PATH, metavar="DIR", required=True, help="The result's folder.")
@click.option("--overwrite", is_flag=True, help="Replace an earlier result in that folder.")
@format_option
@_file("--structures", "An RT Structure Set on the dose's anatomy, for DVHs.")
@click.option(
    "--mask",
    "masks",
    type=PATH,
    metavar="F",
    multiple=True,
    callback=_masks,
    help="A structure as a mask or label map on the dose's anatomy. May be repeated.",
)
@tolerance_option
@levels_option
@calibration_option
@require_guarantee_option
@click.option("--check", is_flag=True, help="Also measure the errors against a reference. Slow.")
@click.option(
    "--seed", type=int, metavar="N", help="Default: 0; with a calibration, the case's own."
)
@click.option("--threads", type=click.IntRange(1, 1024), metavar="N", help="Default: every core.")
def command(
    out: Path,
    overwrite: bool,
    file_format: "FileFormat | None",
    calibration: Path | None,
    require_guarantee: bool,
    check: bool,
    threads: int | None,
    **case_options: Any,
) -> None:
    """Carry a dose through a deformation, conserving mass and energy, and bound the sampling error.

    Writes the dose, certificate.json and report.html. If the bounds are not within tolerance it
    abstains: no dose, and exit status 3. With no deformation it regrids. To try it without data of
    your own, run 'comerc example DIR'.
    """
    from comerc.cli.remap_summary import print_decision, print_plan, print_warnings
    from comerc.imaging.itk import native_messages_hidden
    from comerc.remapping.api import prepare
    from comerc.remapping.options import Options
    from comerc.remapping.outputs import check_destination
    from comerc.remapping.result import Result, input_files

    options = Options(**case_options)
    check_destination(out, overwrite=overwrite)
    try:
        with native_messages_hidden():
            case, guarantee = prepare(options, calibration, require_guarantee=require_guarantee)
        check_destination(out, overwrite=overwrite, inputs=input_files(case))
        print_plan(case)
        result = Result(case, _run(case, guarantee, check, threads or usable_cores()))
        certificate = result.save(out, file_format=file_format, overwrite=overwrite)
    except MemoryError:
        raise InputError(
            f"{options.dose}: there is not enough memory for this case. "
            "Crop the dose, or give a coarser --spacing."
        ) from None
    print_warnings(certificate["warnings"][len(case.warnings) :])
    print_decision(certificate, out)
    sys.exit(ExitStatus.DONE if result.action == "release" else ExitStatus.ABSTAIN)


def _run(case: "Case", guarantee: "Guarantee", check: bool, threads: int) -> "Run":
    from comerc.cli.remap_summary import print_expected_time
    from comerc.engine import fast_counter
    from comerc.remapping.run import check_run, reference_points, run_controller

    counter = fast_counter(threads=threads)
    with progress() as on_progress:
        run = run_controller(case, guarantee, counter, on_progress)
    if not (check and run.points_per_s):
        return run
    print_expected_time(reference_points(case), run.points_per_s)
    with progress() as on_progress:
        return check_run(case, run, counter, on_progress)
