"""Which archive a command works on, and the warning for an output that would spoil one."""

import os
from pathlib import Path
from typing import Any

import click

from comerc.archive.location import archive_holding, archives_in, enclosing_archive, real_path
from comerc.bundled import own_archive
from comerc.errors import InputError


def _shown(path: Path) -> str:
    return "".join(each if each.isprintable() else ascii(each)[1:-1] for each in str(path))


def _nearby() -> str:
    names = [_shown(Path(each.name)) for each in archives_in(Path.cwd())[:3]]
    return f" Archives in this folder: {', '.join(names)}." if names else ""


def archive_to_verify(named: Path | None) -> Path:
    """The archive named, or the one that the user stands in. Never another in its place."""
    if archive := real_path(named) if named else archive_holding(Path.cwd()):
        return archive
    raise InputError(
        f"{_shown(Path.cwd())}: is no part of an archive, so nothing was checked. Name one: "
        f"comerc verify ROOT.{_nearby()} This installation's own is {_shown(own_archive())}"
    )


def archive_to_use(named: Path | None) -> Path:
    """The same, or else the nearest one to hand, which is announced."""
    if archive := real_path(named) if named else archive_holding(Path.cwd()):
        return archive
    above = enclosing_archive(Path.cwd())
    which = "the archive above it" if above else "the installed copy of the study"
    click.echo(
        f"Note: this folder is no part of an archive, so {which} is used: "
        f"{_shown(above or own_archive())}\n"
        f"  The result says nothing of any other copy. Name one with --archive ROOT.{_nearby()}",
        err=True,
    )
    return above or own_archive()


class OutputPath(click.Path):
    """A path that a command writes for its user, who may put it anywhere, but is warned."""

    def convert(
        self,
        value: str | os.PathLike[str],
        param: click.Parameter | None,
        ctx: click.Context | None,
    ) -> Any:
        """The path, after any warning."""
        if archive := archive_holding(Path(value)):
            click.echo(
                f"Warning: {_shown(Path(value))} lies inside the archive {_shown(archive)}, which "
                "will fail verification until you remove it. Write under its out/ folder, or "
                "outside it.",
                err=True,
            )
        return super().convert(value, param, ctx)


OUTPUT = OutputPath(path_type=Path)
