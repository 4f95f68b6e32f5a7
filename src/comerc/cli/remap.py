"""``comerc remap``."""

import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from comerc.cli import options as shared
from comerc.cli.options import PATH, file, number
from comerc.cli.progress import note, progress
from comerc.errors import ExitStatus, InputError
from comerc.executors.local import usable_cores


def _chain(flag: str, text: str) -> Callable[[Callable[..., None]], Callable[..., None]]:
    """Return an option that may be repeated. Given once, its value is a path and not a tuple."""
    return click.option(
        flag,
        type=PATH,
        metavar="F",
        multiple=True,
        callback=lambda _, __, paths: paths[0] if len(paths) == 1 else paths or None,
        help=f"{text} Repeat it for a chain, in the order of antsApplyTransforms; [F,1] inverts.",
    )


@click.command("remap")
@file("--dose", "RT Dose, MHA, NRRD or NIfTI, in Gy.", required=True)
@number("--dose-scale", "dose_scale_gy", "GY", "The dose that a value of 1 stands for.")
@file("--ct", "The dose's CT in HU: a DICOM folder, one of its slices, or an image.")
@file("--density-curve", "A table of HU and g/cm3, in place of the default curve.")
@file("--density", "An image in g/cm3, in place of a CT.")
@number("--uniform-density", "uniform_density_g_cm3", "G_CM3", "One density, in place of a CT.")
@_chain("--push", "A field or transform from dose to target (the dose is on the fixed image).")
@_chain("--pull", "A field or transform from target to dose (the dose is on the moving image).")
@click.option(
    "--field-units",
    type=click.Choice(["mm", "voxels"]),
    default="mm",
    help="voxels: a field holds steps along its own index axes. Default: mm.",
)
@file("--registration", "A DICOM registration; its frames of reference give the direction.")
@file("--target", "An image with the wanted grid. Default: the dose's, over the deformed dose.")
@shared.spacing_option
@number("--prescription", "prescription_gy", "GY", "Scales the tolerances. Default: the plan's.")
@shared.out_option
@click.option("--overwrite", is_flag=True, help="Replace an earlier result in that folder.")
@shared.format_option
@shared.no_report_option
@click.option(
    "--structures",
    type=PATH,
    metavar="F",
    multiple=True,
    help="An RT Structure Set on the dose's anatomy or the target, for DVHs. Give one on each to "
    "compare them after the deformation.",
)
@shared.masks("--mask", "masks", "the dose's anatomy")
@shared.masks("--target-mask", "target_masks", "the target")
@shared.metric_option
@shared.method_option
@shared.max_folded_option
@shared.max_misregistration_option
@shared.tolerance_option
@shared.levels_option
@shared.calibration_option
@shared.require_guarantee_option
@click.option("--check", is_flag=True, help="Also measure the errors against a reference. Slow.")
@shared.reference_option
@click.option(
    "--seed", type=int, metavar="N", help="Default: 0; with a calibration, the case's own."
)
@click.option("--threads", type=click.IntRange(1, 1024), metavar="N", help="Default: every core.")
def command(
    out: Path,
    overwrite: bool,
    file_format: Any,
    no_report: bool,
    calibration: Path | None,
    require_guarantee: bool,
    check: bool,
    metrics: tuple[str, ...],
    threads: int | None,
    **case_options: Any,
) -> None:
    """Carry a dose through a deformation, conserving mass and energy, and bound the error.

    Writes the dose, certificate.json and report.html. If the bounds are not within tolerance it
    abstains: no dose, and exit status 3. With no deformation it regrids. To try it without data of
    your own, run 'comerc example DIR'. Any F may be a whole export, as a folder or a ZIP: see
    'comerc inspect'.
    """
    from comerc.case.options import Options, structure_set_options
    from comerc.cli.remap_summary import TerminalObserver, print_decision
    from comerc.formats.images import native_messages_hidden
    from comerc.methods.outcome import RunSettings
    from comerc.remapping.api import run_remap
    from comerc.remapping.outputs import check_folder
    from comerc.remapping.product import approximations_of, warnings_of
    from comerc.remapping.reservation import reserved

    options = Options(**case_options | structure_set_options(case_options["structures"]))
    saving = {"file_format": file_format, "overwrite": overwrite, "report": not no_report}
    click.get_current_context().with_resource(reserved(out))
    check_folder(out, overwrite=overwrite)
    try:
        with progress() as on_progress:
            observer = TerminalObserver(
                lambda plan: plan.check_destination(out, **saving),
                on_progress,
                with_metrics=bool(metrics),
            )
            run_settings = RunSettings(threads or usable_cores(), check, on_progress, note)
            result = run_remap(
                options, run_settings, calibration, require_guarantee, observer, metrics
            )
            on_progress("Writing the result", 0, 0)
            with native_messages_hidden():
                certificate = result.save(out, **saving)
    except MemoryError:
        raise InputError(
            f"{options.dose}: there is not enough memory for this case. "
            "Crop the dose, or give a coarser --spacing."
        ) from None
    observer.print_warnings(warnings_of(result, file_format))
    print_decision(
        certificate,
        result.registration_check,
        options.method,
        out,
        report=not no_report,
        approximations=approximations_of(result, file_format),
    )
    sys.exit(ExitStatus.DONE if result.action == "release" else ExitStatus.ABSTAIN)
