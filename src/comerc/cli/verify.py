"""``comerc verify``."""

import sys
from pathlib import Path

import click

from comerc.archive.study import verifier, verify
from comerc.cli.archives import archive_to_verify
from comerc.cli.options import PATH


@click.command("verify")
@click.argument("root", type=PATH, required=False)
@click.option("--json", "as_json", is_flag=True, help="Print the report as JSON.")
@click.option("--expect-key", metavar="SHA256:...", help="The study key's fingerprint.")
@click.option("--expect-digest", metavar="HEX", help="The SHA-256 of the manifest.")
@click.option("--expect-distributor", metavar="SHA256:...", help="Who signed the manifest.")
def command(root: Path | None, as_json: bool, **expectations: str | None) -> None:
    """Check an archive's hashes, seals, schemas and decisions. Writes nothing.

    ROOT defaults to the archive that you stand in. Outside one, it must be named.
    """
    report = verify(archive_to_verify(root), **expectations)
    click.echo(verifier().as_json(report) if as_json else verifier().describe(report))
    sys.exit(report.exit_status)
