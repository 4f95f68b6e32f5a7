"""What ``--push`` or ``--pull`` was given: one source or a chain, in ANTs' order and notation."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

from comerc.formats.sources import MotionSource

MAX_LINKS = 32
FIELD_UNITS = ("mm", "voxels")
_BRACKETS = re.compile(r"\[\s*(.+?)\s*(?:,\s*([01])\s*)?\]")


@dataclass(frozen=True, eq=False)
class Link:
    """One transform of a chain."""

    source: MotionSource
    inverted: bool = False

    @property
    def path(self) -> Path | None:
        """None for an object in memory."""
        return Path(self.source) if isinstance(self.source, str | os.PathLike) else None

    def __str__(self) -> str:
        return f"[{self.source},1]" if self.inverted else str(self.source)


ChainSource: TypeAlias = MotionSource | Link | Sequence[MotionSource | Link]


def links(given: ChainSource | None) -> list[Link]:
    """In the order in which they act on a point of the fixed image."""
    if given is None:
        return []
    return [_link(one) for one in (given if isinstance(given, list | tuple) else [given])]


def located(given: ChainSource, folder: Path) -> Any:
    """The same with its paths taken from a folder. One plain source stays one plain source."""
    chain = [replace(one, source=folder / one.path) if one.path else one for one in links(given)]
    plain = [one if one.inverted else one.source for one in chain]
    return plain[0] if len(plain) == 1 else tuple(plain)


def _link(given: Any) -> Link:
    """ANTs writes ``[file,1]`` for a file's inverse."""
    if isinstance(given, Link):
        return given
    parts = isinstance(given, str | os.PathLike) and _BRACKETS.fullmatch(os.fspath(given))
    if parts and not os.path.lexists(parts[0]):
        return Link(parts[1], inverted=parts[2] == "1")
    return Link(given)
