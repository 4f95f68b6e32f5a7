"""Which archive a path lies in. Every command may ask, so this imports nothing slow."""

import os
from contextlib import suppress
from itertools import islice
from pathlib import Path

from comerc.bundled import BUNDLE

SCRATCH = "out"
# Any one set of names marks an archive, so that a copy which has lost a part is still known for
# one. The verifier alone is no mark, since a recipient may keep their own copy of it anywhere.
_MARKS = (
    ("MANIFESTS/SHA256_MANIFEST.json",),
    ("MANIFESTS/seals",),
    ("source_frozen/comerc_frozen",),
    ("VERIFY_PACKAGE.py", "records"),
    ("VERIFY_PACKAGE.py", "FULL_RECOMPUTE_ALL_CASES.sh"),
)
_MAX_ENTRIES_SEARCHED = 1000


def real_path(path: Path) -> Path:
    """Absolute and without links. Unlike ``Path.resolve``, this never raises on a loop of them."""
    return Path(os.path.realpath(path))


def is_bundle(root: Path) -> bool:
    """Whether this is the wheel's copy, which lacks the tools, tests and docs."""
    return real_path(root) == BUNDLE


def _is_archive(folder: Path) -> bool:
    return any(all(os.path.lexists(folder / name) for name in names) for names in _MARKS)


def enclosing_archive(path: Path) -> Path | None:
    """The nearest archive at or above a path, which need not exist."""
    return next(filter(_is_archive, (real_path(path), *real_path(path).parents)), None)


def archive_holding(path: Path) -> Path | None:
    """The archive that a path is, or would become, a part of. Its ``out/`` is no part of it."""
    archive = enclosing_archive(path)
    if archive and not is_bundle(archive) and real_path(path).is_relative_to(archive / SCRATCH):
        return None
    return archive


def archives_in(folder: Path) -> list[Path]:
    """The archives directly inside a folder, to suggest to a user who stands above one."""
    with suppress(OSError):
        return sorted(filter(_is_archive, islice(folder.iterdir(), _MAX_ENTRIES_SEARCHED)))
    return []
