"""Options that several commands share."""

from pathlib import Path

import click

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
