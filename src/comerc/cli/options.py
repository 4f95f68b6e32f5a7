"""Options that several commands share."""

from pathlib import Path

import click

from comerc.parallel import usable_cores

PATH = click.Path(path_type=Path)

archive_option = click.option(
    "--archive",
    type=PATH,
    metavar="ROOT",
    help="The archive. Default: the one that you stand in, or else the installed copy.",
)
workers_option = click.option(
    "--workers",
    type=click.IntRange(min=1, max=1024),
    metavar="N",
    help="Local processes. Default: one for each core.",
)
scheduler_option = click.option(
    "--scheduler",
    metavar="ADDRESS",
    help="Run on this Dask scheduler's workers (needs the 'cluster' extra).",
)
engine_option = click.option(
    "--engine",
    type=click.Choice(["fast", "frozen"]),
    default="fast",
    show_default=True,
    help="The tuned counter, or the frozen NumPy ones that made the official records.",
)


def local_workers(workers: int | None, scheduler: str | None) -> int | None:
    """``--workers`` with its default filled in."""
    return workers if workers or scheduler is not None else usable_cores()


def _tolerances(_: click.Context, __: click.Parameter, pairs: tuple[str, ...]) -> dict[str, float]:
    try:
        return {name.strip(): float(gy) for name, gy in (pair.split("=") for pair in pairs)}
    except ValueError:
        raise click.BadParameter("write ENDPOINT=GY, such as max_abs=2.5.") from None


def _levels(_: click.Context, __: click.Parameter, text: str | None) -> tuple[int, ...] | None:
    if text is None:
        return None
    try:
        return tuple(int(level) for level in text.split(","))
    except ValueError:
        raise click.BadParameter("write whole numbers and commas, such as 8,16,32.") from None


format_option = click.option(
    "--format",
    "file_format",
    type=click.Choice(["mha", "nrrd", "nifti", "dicom"], case_sensitive=False),
    help="Default: the input dose's.",
)
tolerance_option = click.option(
    "--tolerance",
    "tolerances_gy",
    metavar="ENDPOINT=GY",
    multiple=True,
    callback=_tolerances,
    help="For global_rmse, high_gradient_rmse, density_gradient_rmse or max_abs. May be repeated.",
)
levels_option = click.option(
    "--levels",
    metavar="L,L",
    callback=_levels,
    help="The levels to try. Level L uses L^3 points a voxel, twice. Default: 8,16.",
)
calibration_option = click.option(
    "--calibration",
    type=PATH,
    metavar="F",
    help="Take the multiplier and levels from this file of 'comerc calibrate'.",
)
require_guarantee_option = click.option(
    "--require-guarantee", is_flag=True, help="Abstain if the result would say 'guarantee: none'."
)
root_seed_option = click.option(
    "--seed",
    type=int,
    metavar="N",
    default=0,
    show_default=True,
    help="From which each row's own seed is derived.",
)
