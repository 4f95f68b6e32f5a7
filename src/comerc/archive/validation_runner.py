"""What the scripts in validation/ share: one form of result, compared with the stored one."""

import argparse
import json
import os
import sys
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, NoReturn

from comerc.archive.compare import differences
from comerc.archive.output_tree import refuse_inside_archive
from comerc.archive.records import record_path
from comerc.archive.runlog import environment
from comerc.bundled import own_archive
from comerc.errors import ComercError, ExitStatus, InputError
from comerc.files import write_atomically
from comerc_frozen.stable import Document, json_bytes

_MAX_LINES = 12


class Finding(NamedTuple):
    """A validation's result. ``passed`` is None where there is no criterion."""

    title: str
    passed: bool | None
    summary: str
    details: Document
    timing: Document | None = None  # shown and stored apart, and never compared
    # Given other details, where they disagree by more than the tuning of a kernel could explain.
    disagreements: Callable[[Document], list[str]] | None = None


def archived_record(case_id: str) -> Document:
    """A formal case's record."""
    record: Document = json.loads((own_archive() / record_path(case_id)).read_bytes())
    return record


def result_bytes(name: str, finding: Finding) -> bytes:
    """The stored form of a result."""
    return json_bytes(
        {
            "format": f"comerc-validation-{name}",
            "format_version": 1,
            "status": "post-lock, descriptive",
            "command": f"sh scripts/python.sh validation/{name}.py",
            "title": finding.title,
            "passed": finding.passed,
            "summary": finding.summary,
            "details": finding.details,
        }
    )


def parser(description: str | None) -> argparse.ArgumentParser:
    """The command line of a validation. By default it writes nothing."""
    options = argparse.ArgumentParser(
        description=description, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    options.add_argument("--out", type=Path, metavar="FILE", help="also write the result there")
    return options


def _report(name: str, finding: Finding, out: Path | None) -> ExitStatus:
    content = result_bytes(name, finding)
    print(f"{finding.title}\n{finding.summary}")
    if out:
        write_atomically(out, content)
    if finding.timing:
        opening = {"format": f"comerc-validation-{name}-timing", "format_version": 1}
        timing = json_bytes(opening | {"environment": environment()} | finding.timing)
        print(json.dumps(finding.timing, indent=1))
        if out:
            write_atomically(out.with_name(f"{out.stem}_timing.json"), timing)
    stored = f"validation/results/{name}.json"
    lines = differences(own_archive(), stored, content)
    verdict = f"Byte-identical to {stored}."
    if lines and finding.disagreements:
        with suppress(OSError, ValueError, LookupError, TypeError):  # then it simply differs
            details = json.loads((own_archive() / stored).read_bytes())["details"]
            lines = finding.disagreements(details)[:_MAX_LINES]
            verdict = f"Agrees with {stored}, within this validation's tolerances."
    print(f"DIFFERS from {stored}:" if lines else verdict, *lines, sep="\n  ")
    return ExitStatus.CHECK_FAILED if lines or finding.passed is False else ExitStatus.DONE


def run_validation(name: str, compute: Callable[[], Finding], out: Path | None) -> NoReturn:
    """Compute, print and compare; exit 1 if the criterion fails or the stored result differs."""
    try:
        if out:
            refuse_inside_archive(out)
            if out.exists():
                raise InputError(f"{out}: already exists. Choose another name or remove it.")
        sys.exit(_report(name, compute(), out))
    except ComercError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        sys.exit(130)
    except BrokenPipeError:
        os._exit(ExitStatus.BAD_INPUT)  # the reader has gone, and a normal exit would flush again
