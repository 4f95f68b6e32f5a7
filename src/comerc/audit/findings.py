"""What an archive holds at this moment: its integrity, its results and its validations."""

from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, NamedTuple

from comerc.archive.analyses import all_analyses
from comerc.archive.records import load_records
from comerc.archive.study import verifier, verify
from comerc.errors import ExitStatus, InputError
from comerc.tables.catalogue import INDEX_PATH
from comerc_frozen.lock import formal_root_seed
from comerc_frozen.protocol import COHORTS
from comerc_frozen.stable import Document

if TYPE_CHECKING:
    from VERIFY_PACKAGE import Report

VALIDATIONS = {
    "reanalysis": "Independent reanalysis",
    "executor": "Sequential executor",
    "scaling": "Scaling benchmark",
    "exact_reference": "The reference against exact overlaps",
    "repeats": "Repeats of the study on other seeds",
}
MAX_RESULT_BYTES = 4 * 2**20
_MAX_NESTING = 12


class Validation(NamedTuple):
    """A stored validation result, or the reason why there is none to show."""

    title: str
    path: str
    result: Document | None
    fault: str = ""
    timing: Document | None = None


@dataclass(frozen=True, kw_only=True)
class Findings:
    """All that the report says of an archive."""

    checked_at: datetime
    verification: "Report"
    analyses: dict[str, bytes]  # rebuilt from the records; empty if they do not allow it
    stale: list[str]  # stored analyses that are not what the records give
    validations: list[Validation]

    @property
    def exit_status(self) -> ExitStatus:
        """About the package alone, like the verifier's."""
        return ExitStatus.CHECK_FAILED if self.stale else ExitStatus(self.verification.exit_status)

    @property
    def integrity(self) -> str:
        """VERIFIED, FAILED or NOT FULLY CHECKED."""
        return "FAILED" if self.stale else self.verification.integrity


def _nested_beyond(value: object, depth: int) -> bool:
    if not isinstance(value, dict | list):
        return False
    items = value.values() if isinstance(value, dict) else value
    return depth == 0 or any(_nested_beyond(item, depth - 1) for item in items)


def _read_document(path: Path) -> Document:
    if path.is_symlink() or not path.is_file() or path.stat().st_size > MAX_RESULT_BYTES:
        raise ValueError(f"not a plain file of at most {MAX_RESULT_BYTES >> 20} MiB")
    document = verifier().parse_json(path.read_bytes())
    if not isinstance(document, dict) or _nested_beyond(document, _MAX_NESTING):
        raise ValueError(f"not a JSON object of at most {_MAX_NESTING} levels")
    return document


def read_validation(archive: Path, name: str) -> Validation:
    """The stored result. It is shown, never run again, and its times are optional."""
    path, title = f"validation/results/{name}.json", VALIDATIONS[name]
    try:
        if not (archive / path).exists():
            return Validation(title, path, None, "This archive has no result of this validation.")
        result = _read_document(archive / path)
        if (result["format"], result["format_version"]) != (f"comerc-validation-{name}", 1):
            raise ValueError("of another format or version")
        texts = (result[key] for key in ("title", "command", "summary"))
        if not all(isinstance(text, str) for text in texts) or "details" not in result:
            raise ValueError("a field is missing or is not text")
        if not isinstance(result["passed"], bool | None):
            raise ValueError("'passed' is not true, false or null")
    except (OSError, *verifier().DAMAGE) as error:
        cause = f"it lacks {error}" if isinstance(error, KeyError) else error
        return Validation(title, path, None, f"Its stored result cannot be read: {cause}.")
    try:
        timing = _read_document(archive / f"validation/results/{name}_timing.json")
    except (OSError, *verifier().DAMAGE):
        timing = None
    return Validation(result["title"], path, result, timing=timing)


def _rebuild(archive: Path, verification: "Report") -> dict[str, bytes]:
    """Only if the verifier could read every planned record and found no other."""
    whole = verification.records == sum(cohort.cases for cohort in COHORTS.values())
    strays = verification.failed("extra", "link", "cases")
    if not whole or any(path.startswith("records") for path in strays):
        return {}
    try:
        files = all_analyses(load_records(archive, validated=True), formal_root_seed())
    except (OSError, *verifier().DAMAGE):
        if not verification.exit_status:
            raise
        return {}
    return files if INDEX_PATH in files else {}


def _holds(path: Path, content: bytes) -> bool:
    try:
        return (
            path.is_file() and path.stat().st_size == len(content) and path.read_bytes() == content
        )
    except OSError:
        return False


def examine(archive: Path) -> Findings:
    """Verify the archive, rebuild its analyses, and compare them with those that it stores."""
    if not archive.is_dir():
        raise InputError(f"{archive}: is not a folder. Name the unpacked archive.")
    checked_at, verification = datetime.now(UTC), verify(archive)
    analyses = _rebuild(archive, verification)
    if not analyses and not verification.exit_status:
        raise InputError(
            f"{archive}: was locked with other frozen source than this installation runs. "
            "Use the archive's own scripts, or install CoMERC from it."
        )
    return Findings(
        checked_at=checked_at,
        verification=verification,
        analyses=analyses,
        stale=[path for path, content in analyses.items() if not _holds(archive / path, content)],
        validations=[read_validation(archive, name) for name in VALIDATIONS],
    )
