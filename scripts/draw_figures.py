"""Draw Figures 1-3 and S1-S3 from their data in analyses/figures/, as PDF and PNG."""

import json
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.dont_write_bytecode = True
sys.path[:0] = [str(ROOT / "src"), str(ROOT / "source_frozen")]

import click

from comerc.audit.drawing import FORMATS, image_bytes, journal_style
from comerc.audit.figures import draw
from comerc.cli.options import PATH
from comerc.cli.outputs import check_output, overwrite_option
from comerc.errors import ComercError
from comerc.files import write_atomically
from comerc.tables.catalogue import FIGURES, figure_path

_STORED = ROOT / "analyses/figures"


@click.command(help=f"{__doc__}\n\nTo replace the archive's own, name that folder and --overwrite.")
@click.argument("out", type=PATH)
@overwrite_option
def main(out: Path, overwrite: bool) -> None:
    """Write the twelve images into the folder ``out``."""
    if out.resolve() != _STORED or not overwrite:
        for name in FIGURES:
            for kind in FORMATS:
                check_output(out / f"{name}.{kind}", FORMATS, overwrite=overwrite)
    with journal_style():
        for name in FIGURES:
            figure = draw(name, json.loads((ROOT / figure_path(name)).read_bytes()))
            for kind in FORMATS:
                image = image_bytes(figure, kind)
                write_atomically(out / f"{name}.{kind}", image, overwrite=overwrite)
    click.echo(f"Drew {len(FIGURES)} figures in {out}.")


if __name__ == "__main__":
    try:
        main()
    except ComercError as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(error.exit_status)
