"""``comerc accumulate``."""

import sys
from functools import cache
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from comerc.cli import options
from comerc.cli.options import PATH
from comerc.cli.progress import note, progress
from comerc.errors import ExitStatus

if TYPE_CHECKING:
    from comerc_frozen.stable import Document

KEPT_PARTS = "parts"


@click.command("accumulate")
@click.argument("cases", metavar="CASES.csv", type=PATH)
@click.option("--target", type=PATH, metavar="F", required=True, help="Has the wanted grid.")
@options.spacing_option
@options.out_option
@click.option("--overwrite", is_flag=True, help="Replace an earlier dose in that folder.")
@options.format_option
@options.calibration_option
@options.require_guarantee_option
@options.tolerance_option
@options.levels_option
@options.root_seed_option
@options.output("--work", "Keeps finished parts. Default: DIR/parts.")
@options.workers_option
@options.scheduler_option
def command(cases: Path, out: Path, overwrite: bool, file_format: Any, **settings: Any) -> None:
    """Remap each fraction, beam or breathing phase to one target, and add the doses there.

    CASES.csv has a row for each part and remap's options as columns, such as
    dose,ct,push,prescription, with an optional weight and name. Paths are relative to it. If one
    part abstains the sum abstains: no dose, and exit status 3. Finished parts are kept, so repeat
    the command to resume.
    """
    from comerc.accumulation.api import accumulate
    from comerc.accumulation.result import holds_abstention
    from comerc.cli.remap_summary import print_warnings, verdict_lines
    from comerc.remapping.outputs import check_destination
    from comerc.remapping.reservation import reserved

    click.get_current_context().with_resource(reserved(out))
    check_destination(out, overwrite=overwrite or holds_abstention(out))
    options.default_crew(settings, out / KEPT_PARTS)
    say = cache(note)  # each line once
    with progress() as on_progress:
        result = accumulate(cases, on_progress=on_progress, on_note=say, **settings)
    certificate = result.save(out, file_format=file_format, overwrite=overwrite)
    print_warnings(certificate["warnings"], say)
    verdict = verdict_lines(certificate, out, _release_text(certificate))
    click.echo("\n".join(["", *_parts_table(certificate["parts"]), "", *verdict]))
    sys.exit(ExitStatus.DONE if result.action == "release" else ExitStatus.ABSTAIN)


def _parts_table(parts: list["Document"]) -> list[str]:
    lines = [f"Part{'action':>14}{'weight':>9}{'energy':>8}{'max_abs bound':>15}  name"]
    for part in parts:
        own, share = part["certificate"] or {}, part["energy_share"]
        action = f"release at {own['level']}" if own.get("action") == "release" else "ABSTAIN"
        energy = "" if share is None else f"{share:.1%}"
        bound = f"{own['bounds_gy']['max_abs']:.3g} Gy" if own.get("bounds_gy") else ""
        lines.append(
            f"{part['number']:<4}{action if own else 'not remapped':>14}{part['weight']:>9.4g}"
            f"{energy:>8}{bound:>15}  {part['name']}"
        )
    return lines


def _release_text(certificate: "Document") -> str:
    result, bounds_gy = certificate["result"], certificate["bounds_gy"]
    if not bounds_gy:
        return "RELEASE of every part. Their sum has no bound."
    return (
        f"RELEASE. The sum reaches {result['max_dose_gy']:.4g} Gy. Its max_abs bound is "
        f"{bounds_gy['max_abs']:.3g} Gy, in the {result['eligible_voxels']:,} voxels that are "
        "eligible in every part."
    )
