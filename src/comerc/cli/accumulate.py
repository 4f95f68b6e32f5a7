"""``comerc accumulate``."""

import sys
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from comerc.cli import options
from comerc.cli.options import PATH
from comerc.cli.progress import WarningPrinter, note, progress
from comerc.diagnostics import list_text
from comerc.errors import ExitStatus, printable

if TYPE_CHECKING:
    from comerc_frozen.stable import Document

CHECKPOINTS = "parts"  # the default work folder, within the result's
MAX_LISTED_PARTS = 8


def _alpha_beta(
    _: click.Context, __: click.Parameter, texts: tuple[str, ...]
) -> dict[str | None, float] | None:
    """Return the values by structure, and under None that of all other tissue."""
    values_gy: dict[str | None, float] = {}
    for text in texts:
        name, equals, number = text.rpartition("=")  # a name may itself hold an equals sign
        key = name.strip() if equals else None
        if key in values_gy:
            whom = "all tissue" if key is None else repr(key)
            raise click.BadParameter(f"it is given twice for {whom}. Give one value.")
        try:
            values_gy[key] = float(number)
        except ValueError:
            raise click.BadParameter(
                f"it is {text!r}. Write GY or NAME=GY, such as 3 or Cord=2.5."
            ) from None
    return values_gy or None


@click.command("accumulate")
@click.argument("cases", metavar="CASES.csv", type=PATH)
@click.option("--target", type=PATH, metavar="F", required=True, help="Has the wanted grid.")
@options.spacing_option
@options.out_option
@click.option("--overwrite", is_flag=True, help="Replace an earlier dose in that folder.")
@options.format_option
@options.no_report_option
@options.method_option
@options.max_folded_option
@options.max_misregistration_option
@click.option(
    "--structures",
    type=PATH,
    metavar="F",
    multiple=True,
    help="An RT Structure Set drawn on the target, for DVHs of the sum. Repeat it with those of "
    "the parts' own anatomies to check their registrations.",
)
@options.masks("--mask", "masks", "the target")
@options.metric_option
@click.option(
    "--alpha-beta",
    "alpha_beta_gy",
    metavar="[NAME=]GY",
    multiple=True,
    callback=_alpha_beta,
    help="Add EQD2 and BED: for all tissue, or for one structure. May be repeated.",
)
@options.number(
    "--registration-error",
    "registration_error_mm",
    "MM",
    "Show how far each DVH metric could move if every part were displaced by up to this. "
    "The column registration_error overrides it.",
)
@click.option("--mix-dose-types", is_flag=True, help="Add doses in Gy(RBE) to doses in Gy.")
@options.calibration_option
@options.require_guarantee_option
@options.tolerance_option
@options.levels_option
@options.root_seed_option
@options.output("--work", "Where finished parts are stored and looked for. Default: DIR/parts.")
@click.option(
    "--workers",
    type=click.IntRange(min=1, max=1024),
    metavar="N",
    help="Remap up to so many parts at once, in processes that share N cores. Default: one part "
    "at a time, on every core.",
)
@options.scheduler_option
def command(
    cases: Path, out: Path, overwrite: bool, file_format: Any, no_report: bool, **settings: Any
) -> None:
    """Remap each fraction, beam or breathing phase to one target, and add the doses there.

    CASES.csv has a row for each part and remap's options as columns, such as
    dose,ct,push,prescription, with an optional weight and name, and for EQD2 the fractions, course
    and recovery. Paths are relative to it. If one part abstains the sum abstains: no dose, and exit
    status 3. Finished parts are stored, and are reused for as long as their inputs are unchanged.
    """
    from comerc.accumulation.run import SumRequest, run_accumulation
    from comerc.batch.workers import Execution, Listeners
    from comerc.cli.remap_summary import verdict_lines
    from comerc.cli.structure_table import structure_lines
    from comerc.remapping.outputs import PlannedResult, check_folder, holds_abstention
    from comerc.remapping.product import approximations_of, warnings_of
    from comerc.remapping.reservation import reserved

    click.get_current_context().with_resource(reserved(out))
    overwrite = overwrite or holds_abstention(out)
    check_folder(out, overwrite=overwrite)
    saving = {"file_format": file_format, "overwrite": overwrite, "report": not no_report}

    work = settings.pop("work") or out / CHECKPOINTS
    execution = Execution(
        work=work,
        workers=settings.pop("workers"),
        scheduler=settings.pop("scheduler"),
        owns_process=True,
        for_report=not no_report,
    )
    print_warnings = WarningPrinter()
    with progress() as on_progress:

        def check_planned(planned: PlannedResult) -> None:
            planned.check_destination(out, **saving)
            on_progress("Adding the parts and evaluating their sum", 0, 0)

        on_progress("Reading and checking the inputs", 0, 0)
        listeners = Listeners(on_progress=on_progress, on_note=note, on_warnings=print_warnings)
        result = run_accumulation(
            cases, SumRequest(**settings), execution, listeners, check_planned
        )
        on_progress("Writing the result", 0, 0)
        certificate = result.save(out, **saving)
    print_warnings(warnings_of(result, file_format))
    verdict = verdict_lines(
        certificate,
        out,
        _release_text(certificate),
        report=not no_report,
        approximations=approximations_of(result, file_format),
        registration_check=result.registration_check,
    )
    tables = [*_parts_table(certificate), *structure_lines(certificate)]
    reuse = f"To reuse the parts, repeat with --overwrite, or give another --out and --work {work}"
    click.echo("\n".join(["", *tables, *_assumptions(certificate), "", *verdict, printable(reuse)]))
    sys.exit(ExitStatus.DONE if result.action == "release" else ExitStatus.ABSTAIN)


def _parts_table(certificate: "Document") -> list[str]:
    """Return a line for each of the first parts, and for every part that abstains."""
    abstaining = {reason["part"] for reason in certificate["reasons"]}
    parts = certificate["parts"]
    shown = [
        part
        for index, part in enumerate(parts)
        if index < MAX_LISTED_PARTS or part["number"] in abstaining
    ]
    lines = [f"Part{'action':>14}{'weight':>9}{'energy':>8}{'max_abs bound':>15}  name"]
    for part in shown:
        own = part["certificate"] or {}
        share = part["energy_share"]
        release = f"release at {own['level']}" if own.get("level") else "release"
        action = "ABSTAIN" if part["number"] in abstaining else release
        energy = "" if share is None else f"{share:.1%}"
        bound = f"{_max_abs_text(own)} Gy" if own.get("bounds_gy") else ""
        lines.append(
            f"{part['number']:<4}{action if own else 'not remapped':>14}{part['weight']:>9.4g}"
            f"{energy:>8}{bound:>15}  {printable(part['name'])}"
        )
    if more := len(parts) - len(shown):
        lines.append(f"... and {more} more in the certificate.")
    return lines


def _max_abs_text(certificate: "Document") -> str:
    from comerc.dosimetry.wording import bound_text

    return bound_text(certificate["bounds_gy"]["max_abs"], certificate["guarantee"] == "proved")


def _assumptions(certificate: "Document") -> list[str]:
    """Return a footnote on what the user asked to be assumed. The report says it in full."""
    from comerc.cli.structure_table import footnote

    assumed = []
    if eqd2 := certificate.get("eqd2"):
        values = [f"{gy:g} Gy in {name}" for name, gy in eqd2["by_structure_gy"].items()]
        if eqd2["alpha_beta_gy"]:
            values.append(f"{eqd2['alpha_beta_gy']:g} Gy{' elsewhere' if values else ''}")
        assumed.append(f"the linear-quadratic model with an alpha/beta of {list_text(values)}")
        assumed.append(_recovery_text(certificate.get("recovery")))
    if registration_error := certificate.get("registration_error"):
        distances_mm = certificate.get("registration_error_by_part_mm", [])
        errors = [f"{registration_error['distance_mm']:g} mm in each part"]
        if 0 < len(distances_mm) <= MAX_LISTED_PARTS:
            errors = [
                f"{distance_mm:g} mm in {part['name']!r}"
                for part, distance_mm in zip(certificate["parts"], distances_mm, strict=True)
            ]
        assumed.append(f"a registration error of up to {list_text(errors, MAX_LISTED_PARTS)}")
    return footnote(printable(f"You assume {'; '.join(assumed)}.")) if assumed else []


def _recovery_text(recovery: "Document | None") -> str:
    if recovery is None:
        return "no recovery"
    courses: dict[str, list[str]] = {}
    for course in recovery["courses"]:
        if course["share"] or course["by_structure"]:
            courses.setdefault(course["text"], []).append(repr(course["name"]))
    return "; ".join(
        f"a recovery from {list_text(names, MAX_LISTED_PARTS)} of {text}"
        for text, names in courses.items()
    )


def _release_text(certificate: "Document") -> str:
    result = certificate["result"]
    if not result:
        return ""
    unit = "Gy and Gy(RBE), mixed" if "mixed_dose_types" in certificate else "Gy"
    if certificate["bounds_gy"]:
        text = (
            f"RELEASE. The sum reaches {result['max_dose_gy']:.4g} {unit}. Its max_abs bound is "
            f"{_max_abs_text(certificate)} Gy, in the {result['eligible_voxels']:,} voxels "
            "that are eligible in every part."
        )
    elif certificate["guarantee"] == "proved":
        text = "RELEASE of every part. No voxel is eligible in all of them: see the bound's image."
    else:
        text = "RELEASE of every part. Their sum has no bound."
    if eqd2 := certificate.get("eqd2"):
        counts = [course["fractions"] for course in eqd2["courses"]]
        fractions = " + ".join(map(str, counts)) if len(counts) <= MAX_LISTED_PARTS else sum(counts)
        text += f"\n  EQD2 reaches {eqd2['max_gy']:.4g} Gy, from {fractions} fraction(s)."
    return text
