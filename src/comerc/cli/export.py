"""``comerc export``."""

import hashlib
import sys
from pathlib import Path

import click

from comerc.archive.deposit import deposit
from comerc.archive.signing import load_key
from comerc.cli.archives import archive_to_use
from comerc.cli.options import PATH, archive_option
from comerc.cli.outputs import check_output, overwrite_option
from comerc.files import write_atomically


def _ask_passphrase() -> str:
    passphrase: str = click.prompt("Passphrase of the key", hide_input=True, err=True)
    return passphrase


@click.command("export")
@click.argument("out", type=PATH, metavar="OUT.zip")
@click.option("--bagit", is_flag=True, help="Make it a BagIt 1.0 bag, with the archive in data/.")
@click.option(
    "--sign",
    "key_path",
    type=PATH,
    metavar="KEY",
    help="Sign the package manifest with your own OpenSSH Ed25519 private key.",
)
@overwrite_option
@archive_option
def command(
    out: Path, bagit: bool, key_path: Path | None, overwrite: bool, archive: Path | None
) -> None:
    """Write the archive, if it verifies, as a ZIP file for a public repository.

    The same archive and options always give the same bytes.
    """
    check_output(out, ["zip"], overwrite=overwrite)
    ask = _ask_passphrase if sys.stdin.isatty() else None
    key = load_key(key_path, ask) if key_path else None
    content = deposit(archive_to_use(archive), bagit=bagit, key=key)
    write_atomically(out, content, overwrite=overwrite)
    click.echo(
        f"Wrote {out} ({len(content):,} bytes)\nSHA-256 {hashlib.sha256(content).hexdigest()}"
    )
