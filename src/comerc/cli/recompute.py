"""``comerc recompute``."""

import signal
import sys
import time
from pathlib import Path

import click
from click.core import ParameterSource

from comerc.archive.output_tree import output_tree
from comerc.archive.records import Engine, default_engine
from comerc.archive.rerun import ALL_CASE_IDS, recompute, sample_case_ids
from comerc.cli.archives import archive_to_use
from comerc.cli.options import PATH, archive_option, engine_option, scheduler_option, workers_option
from comerc.cli.progress import progress
from comerc.cli.rerun_summary import summarise, verify_first
from comerc.executors import open_executor
from comerc_frozen.lock import formal_root_seed, informal_root_seed


def _conclusion(cases: int, seed: int | None) -> str:
    """Return the last line of a run in which nothing differed."""
    if seed is not None:
        return f"This is a new study on seed {seed}, NOT the formal one. Nothing was compared."
    if cases < len(ALL_CASE_IDS):
        return (
            f"SPOT CHECK PASSED: {cases} of {len(ALL_CASE_IDS)} records were recomputed and are "
            "byte-identical. The others and the analyses were not checked."
        )
    return (
        f"RECOMPUTED: all {cases} records and every analysis are byte-identical to the archive's."
    )


def _usable(engine: Engine) -> Engine:
    """Return the engine asked for, or in place of the default one that this Python can run."""
    source = click.get_current_context().get_parameter_source("engine")
    if source is not ParameterSource.DEFAULT or default_engine() == engine:
        return engine
    click.echo(
        "This Python lacks Numba, so the frozen engine is used: the same bytes, but slower.",
        err=True,
    )
    return default_engine()


@click.command("recompute")
@click.argument("out", type=PATH, required=False)
@engine_option
@workers_option
@click.option(
    "--sample",
    type=click.IntRange(1, len(ALL_CASE_IDS)),
    metavar="N",
    help="A spot check of N cases, spread over the cohorts.",
)
@click.option(
    "--seed",
    type=click.IntRange(min=0),
    metavar="N",
    help="Run a whole new study on this seed. It is not the formal one.",
)
@scheduler_option
@archive_option
def command(
    out: Path | None,
    engine: Engine,
    workers: int | None,
    sample: int | None,
    seed: int | None,
    scheduler: str | None,
    archive: Path | None,
) -> None:
    """Verify the archive, compute every case again from its seed, and compare byte for byte.

    OUT is a new or empty folder; a temporary one by default. To resume a run that was stopped,
    give its folder and the same options.
    """
    if sample is not None and seed is not None:
        raise click.UsageError(
            "--sample checks formal records and --seed makes new ones: give one."
        )
    # Unwind on a plain kill too, which gives the terminal its cursor back and ends the workers.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    started_s = time.monotonic()
    archive = archive_to_use(archive)
    verify_first(archive)
    engine = engine if scheduler else _usable(engine)
    root_seed = formal_root_seed() if seed is None else informal_root_seed(seed)
    cases = ALL_CASE_IDS if sample is None else sample_case_ids(sample)
    run = {"command": "recompute", "engine": engine, "sample": sample, "seed": seed}
    with (
        open_executor(workers=workers, scheduler=scheduler) as executor,
        output_tree(out, archive, run | {"root_seed": root_seed}) as tree,
        progress() as on_progress,
    ):
        on_progress("Recomputing the study", 0, 0)
        study = "the formal study" if seed is None else "a new study, not the formal one"
        click.echo(
            f"Computing {len(cases)} of the {len(ALL_CASE_IDS)} cases of {study} (engine {engine}, "
            f"workers {executor.workers}) in {tree}\n"
            "  If this is stopped, name that folder to resume.",
            err=True,
        )
        click.echo(
            "  Either engine runs through unsealed code. docs/reviewers-guide.md has the command "
            "that uses sealed code alone.",
            err=True,
        )
        if engine == "fast":
            click.echo("  On its first use the engine compiles for up to a minute.", err=True)
        rerun = recompute(
            archive,
            tree,
            root_seed=root_seed,
            cases=cases,
            engine=engine,
            executor=executor,
            on_progress=on_progress,
        )
    sys.exit(summarise(rerun, tree, time.monotonic() - started_s, _conclusion(len(cases), seed)))
