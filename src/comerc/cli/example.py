"""``comerc example``."""

import os
import shlex
import subprocess
from pathlib import Path

import click

from comerc.cli.archives import OUTPUT
from comerc.errors import InputError
from comerc.files import write_atomically


@click.command("example")
@click.argument("folder", metavar="DIR", type=OUTPUT)
def command(folder: Path) -> None:
    """Write a small synthetic DICOM case into DIR, and print the command that remaps it.

    DIR must be new or empty. The case has two CT series, a dose, structures and a deformable
    registration.
    """
    from comerc.examples.lung import PRESCRIPTION_GY, example_files

    if folder.exists() and (not folder.is_dir() or any(folder.iterdir())):
        raise InputError(f"{folder}: it exists and is not an empty folder. Give a new name.")
    for name, content in list(example_files()):
        write_atomically(folder / name, content)
    paths = {
        "--dose": "dose.dcm",
        "--ct": "ct_inhale",
        "--registration": "registration.dcm",
        "--target": "ct_exhale",
        "--structures": "structures.dcm",
        "--out": "result",
    }
    words = ["comerc", "remap", "--prescription", str(PRESCRIPTION_GY)]
    words += [word for flag, name in paths.items() for word in (flag, str(folder / name))]
    click.echo(f"Wrote a synthetic lung case to {folder}. Remap its dose to exhale with:", err=True)
    click.echo(subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words))
