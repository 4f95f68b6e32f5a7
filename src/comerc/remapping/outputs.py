"""Put a result's files in their folder so that a dose never lies there without its certificate."""

import json
import os
import secrets
import shutil
from collections.abc import Iterable
from pathlib import Path

from comerc.errors import InputError
from comerc.files import PARTIAL_SUFFIX, require_writable_folder, write_atomically
from comerc.formats.images import EXTENSIONS
from comerc.remapping.reservation import reserved

CERTIFICATE, REPORT = "certificate.json", "report.html"
_TABLE_NAMES = ("structures.csv", "structure_figures.csv", "structure_curves.csv")
DOSE_NAMES = tuple("dose" + extension for extension in (*EXTENSIONS.values(), ".dcm"))
# Of the images beside the dose.
STEMS = ("mass", "eligible", "bound", "folded", "eqd2", "eqd2_bound", "alpha_beta")
_IMAGE_NAMES = ("eqd2.dcm", *(stem + end for stem in STEMS for end in EXTENSIONS.values()))
# An old result is removed in this order and a new one arrives in the reverse: the dose comes last.
RESULT_NAMES = (*DOSE_NAMES, *_IMAGE_NAMES, *_TABLE_NAMES, REPORT, CERTIFICATE)
# Any other of those names is part of a result only if its certificate lists it: a user may well
# keep an eqd2.mha or a bound.mha of their own beside a dose.
_ALWAYS_OURS = ("dose", "mass", "eligible", "structures", "report", "certificate")


def check_destination(out: Path, *, overwrite: bool, inputs: Iterable[Path] = ()) -> None:
    """Refuse a folder that cannot take a result, or in which something would be lost."""
    require_writable_folder(out, "--out")
    present = _earlier_files(out)
    if not present:
        return
    sources = {path.resolve() for path in inputs}
    if used := [path for path in present if path.resolve() in sources]:
        raise InputError(f"{used[0]}: it is an input, and would be replaced. Give another --out.")
    if not _is_certificate(out / CERTIFICATE):
        raise _not_ours(present[0])
    if not overwrite:
        raise InputError(
            f"{out}: it already holds a result, which was left as it is. "
            "Give another --out, or --overwrite to replace it."
        )


def _not_ours(path: Path) -> InputError:
    return InputError(
        f"{path}: it already exists and is no part of a CoMERC result, so it is never "
        "replaced. Give another --out."
    )


def _earlier_files(out: Path) -> list[Path]:
    """In the order of their removal."""
    try:
        listed = set(json.loads((out / CERTIFICATE).read_bytes())["outputs"])
    except (OSError, ValueError, KeyError, TypeError):
        listed = set()
    names = (one for one in RESULT_NAMES if one in listed or one.split(".")[0] in _ALWAYS_OURS)
    return [out / name for name in names if os.path.lexists(out / name)]


def _is_certificate(path: Path) -> bool:
    try:
        return str(json.loads(path.read_bytes())["format"]).startswith("comerc-")
    except (OSError, ValueError, KeyError, TypeError):
        return False


def publish(
    out: Path, files: dict[str, bytes], *, overwrite: bool, inputs: Iterable[Path] = ()
) -> None:
    """Write the files aside, then move them in. Every file of an earlier result goes."""
    staging = out / f".{secrets.token_hex(4)}{PARTIAL_SUFFIX}"
    with reserved(out):
        check_destination(out, overwrite=overwrite, inputs=inputs)
        earlier = _earlier_files(out)
        for name in files:
            if os.path.lexists(out / name) and out / name not in earlier:
                raise _not_ours(out / name)
        try:
            for name, content in files.items():
                write_atomically(staging / name, content)
            for path in earlier:
                if path.name != CERTIFICATE:
                    path.unlink(missing_ok=True)
            for name in sorted(files, key=RESULT_NAMES.index, reverse=True):
                (staging / name).replace(out / name)
        except OSError as error:
            raise InputError(
                f"{out}: the result cannot be written ({error.strerror}). Give another --out."
            ) from error
        finally:
            shutil.rmtree(staging, ignore_errors=True)
