"""Lock a study and run its phases. It made this archive, and refuses to run on a sealed one.

    python scripts/write_schemas.py
    python scripts/run_formal_study.py lock KEY
    python scripts/run_formal_study.py calibration KEY      then primary, then shifted

KEY is an OpenSSH Ed25519 private key outside the tree, to be discarded after the last seal.
"""

import argparse
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.path[:0] = [str(ROOT / "src"), str(ROOT / "source_frozen")]

from comerc.archive.formal import lock, run_phase
from comerc.archive.signing import load_key
from comerc.archive.study import verifier
from comerc.cli.progress import progress
from comerc.errors import ComercError, InputError
from comerc.executors import open_executor


def main() -> None:
    """Run one phase."""
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("phase", choices=verifier().SEALS)
    parser.add_argument("key", type=Path)
    options = parser.parse_args()
    if options.key.resolve().is_relative_to(ROOT):
        raise InputError(f"{options.key}: lies inside the archive. Keep the private key outside.")
    key = load_key(options.key)
    if options.phase == "lock":
        lock(ROOT, key)
    else:
        with open_executor() as executor, progress() as on_progress:
            run_phase(ROOT, options.phase, key, executor, on_progress)
    print(f"Sealed: {verifier().SEALS[options.phase]}")


if __name__ == "__main__":
    try:
        main()
    except ComercError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
