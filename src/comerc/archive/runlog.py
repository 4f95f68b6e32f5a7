"""Times, dates and versions. They are kept apart from the records, whose bytes must repeat."""

import json
import platform
from datetime import UTC, datetime
from importlib.metadata import version
from pathlib import Path

from comerc.errors import InputError
from comerc.files import write_atomically
from comerc.version import __version__
from comerc_frozen.stable import Document, json_bytes


def environment() -> Document:
    """What this process runs on."""
    return {
        "comerc": __version__,
        "python": platform.python_version(),
        "system": f"{platform.system()} {platform.machine()}",
        **{package: version(package) for package in ("numpy", "scipy")},
    }


def log_run(path: Path, details: Document) -> None:
    """Add one finished run to a log."""
    try:
        runs = list(json.loads(path.read_bytes())["runs"]) if path.exists() else []
    except (ValueError, LookupError, TypeError) as error:
        raise InputError(f"{path}: is damaged. Remove it and run the command again.") from error
    finished = datetime.now(UTC).isoformat(timespec="seconds")
    runs.append(details | {"finished_utc": finished, "environment": environment()})
    log = {"format": "comerc-run-log", "format_version": 1, "runs": runs}
    write_atomically(path, json_bytes(log), overwrite=True)
