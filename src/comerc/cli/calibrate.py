"""``comerc calibrate``."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from comerc.cli import options
from comerc.cli.options import PATH
from comerc.cli.progress import WarningPrinter, note, progress

if TYPE_CHECKING:
    from comerc.calibration.stored import Calibration


@click.command("calibrate")
@click.argument("cases", metavar="CASES.csv", type=PATH)
@options.output("--out", "The calibration file (JSON).", required=True, metavar="F")
@click.option("--overwrite", is_flag=True, help="Replace an earlier calibration.")
@click.option(
    "--miscoverage",
    metavar="SHARE",
    default="0.05",
    show_default=True,
    help="The share of cases whose bounds may fail. Also as 5% or 1/20.",
)
@click.option(
    "--held-out",
    metavar="SHARE",
    default="0",
    show_default=True,
    help="The share of the cases on which to measure coverage, instead of calibrating on them.",
)
@options.levels_option
@options.reference_option
@click.option(
    "--reference-points",
    type=int,
    metavar="N",
    help="Points a voxel in each replicate. Default and least: 16 times those of the last level.",
)
@options.tolerance_option
@options.root_seed_option
@options.output("--work", "For the checkpoints of finished cases. Default: F.work.")
@options.workers_option
@options.scheduler_option
def command(cases: Path, out: Path, overwrite: bool, **settings: Any) -> None:
    """Find the multiplier that makes remap's bounds hold for a population of your own.

    CASES.csv has a row for each case and remap's options as columns, such as
    dose,ct,push,target,prescription. Paths are relative to it. A miscoverage of 5% needs 19 cases,
    one for each patient. Repeat the command to resume. A case that cannot be scored makes the
    calibration incomplete: no file, and exit status 1.
    """
    from comerc.batch.workers import Execution, Listeners
    from comerc.calibration.run import CalibrationRequest, run_calibration
    from comerc.calibration.stored import check_destination
    from comerc.remapping.reservation import reserved

    check_destination(out, overwrite=overwrite)
    click.get_current_context().with_resource(reserved(out, is_folder=False))
    options.default_workers(settings, out.with_name(f"{out.name}.work"))
    execution = Execution(**{name: settings.pop(name) for name in ("work", "workers", "scheduler")})
    with progress() as on_progress:
        on_progress("Calibrating", 0, 0)
        listeners = Listeners(on_progress=on_progress, on_note=note, on_warnings=WarningPrinter())
        calibration = run_calibration(cases, CalibrationRequest(**settings), execution, listeners)
    calibration.save(out, overwrite=overwrite)
    click.echo("\n".join(_summary(calibration)))
    click.echo(f"Wrote {out}. Give it to remap or accumulate with --calibration.")


def _summary(calibration: "Calibration") -> list[str]:
    """Return the lines that give the multiplier, the population and any held-out evaluation."""
    from comerc.calibration.plan import share_text
    from comerc.calibration.population import QUANTITIES, range_text

    document = calibration.document
    scores = document["scores"]
    lines = [
        f"Multiplier {document['multiplier']:.6g}: rank {document['rank']} of {len(scores)} scores "
        f"({scores[0]:.3g} to {scores[-1]:.3g}), for a miscoverage of "
        f"{share_text(calibration.miscoverage)} at levels "
        f"{','.join(map(str, document['settings']['levels']))}, against "
        f"{calibration.reference} references.",
        "Population:",
        *(
            f"  {QUANTITIES[key][0]}: {range_text(*ends)}"
            for key, ends in document["population"].items()
        ),
    ]
    if held_out := document["held_out"]:
        lines.append("Held out, with one-sided 95% Clopper-Pearson limits:")
        for key, words, side in (
            ("covered", "covered", "lower"),
            ("released", "released", "lower"),
            ("violations", "violations among those released", "upper"),
            ("outside_ranges", "outside the ranges", "upper"),
        ):
            row = held_out[key]
            limit = f"{side} limit {row[f'{side}_limit']:.2%}"
            lines.append(f"  {words}: {row['count']} of {row['of']} ({limit})")
    return lines
