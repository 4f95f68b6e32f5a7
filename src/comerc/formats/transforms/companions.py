"""Signs, in the names that ANTs and elastix give their files, of half a result or a wrong order."""

import os
import re
from collections.abc import Iterator, Sequence
from pathlib import Path

from comerc.formats.transforms.elastix_files import NUMBERED
from comerc.formats.transforms.links import Link

_ANTS = re.compile(
    r"(?P<run>.*?)(?P<stage>\d?)(?:(?P<matrix>GenericAffine\.mat|Affine\.(?:mat|txt)|Rigid\.mat)"
    r"|(?P<inverse>Inverse)?Warp\.nii(?:\.gz)?)"
)


def companion_warnings(chain: Sequence[Link], read: Sequence[Path]) -> Iterator[str]:
    """``read`` also has the files that the chain's own files name."""
    runs: dict[tuple[Path, str], list[tuple[re.Match[str], bool]]] = {}
    for link in chain:
        if link.path and (parts := _ANTS.fullmatch(link.path.name)):
            run = link.path.absolute().parent, parts["run"]
            runs.setdefault(run, []).append((parts, link.inverted != bool(parts["inverse"])))
    for (folder, prefix), given in runs.items():
        yield from _ants_warnings(folder, prefix, given)
    used = {path.resolve() for path in read}
    named = {link.path.resolve() for link in chain if link.path}  # -t0 may start from any stage
    for folder in sorted({path.parent for path in named if NUMBERED.fullmatch(path.name)}):
        stems = {path.stem for path in used if path.parent == folder}
        stages = filter(NUMBERED.fullmatch, _names_in(folder))
        if others := [name for name in stages if Path(name).stem not in stems]:
            yield (
                f"The same folder holds elastix's {', '.join(others)}, which the given file does "
                "not lead to. The whole result of a run is its last file, which names the others."
            )


def _names_in(folder: Path) -> list[str]:
    return sorted(path.name for path in folder.iterdir()) if os.access(folder, os.R_OK) else []


def _rank(parts: re.Match[str]) -> tuple[str, bool]:
    """Rises with the stage of the registration. ANTs 1 did not number them."""
    return parts["stage"], not parts["matrix"]


def _ants_warnings(
    folder: Path, prefix: str, given: list[tuple[re.Match[str], bool]]
) -> Iterator[str]:
    beside = [
        one for one in map(_ANTS.fullmatch, _names_in(folder)) if one and one["run"] == prefix
    ]
    ranks = [_rank(parts) for parts, _ in given]
    backwards = {inverts for _, inverts in given}
    missing = [
        parts[0]
        for parts in beside
        if _rank(parts) not in ranks and (parts["matrix"] or bool(parts["inverse"]) in backwards)
    ]
    usage = (
        "ANTs' result is the Warp and then the affine; its inverse is [affine,1] and then the "
        "InverseWarp."
    )
    names = ", ".join(parts[0] for parts, _ in given)
    if missing:
        yield f"{', '.join(missing)} lies beside {names} and was not given. {usage}"
    elif len(backwards) > 1 or ranks != sorted(ranks, reverse=False in backwards):
        yield f"{names} were used as given, but their names suggest another order or sense. {usage}"
