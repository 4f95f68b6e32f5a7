"""Rewrite MANIFESTS/SHA256_MANIFEST.json after a change. Refuses if a sealed file differs."""

import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.dont_write_bytecode = True
sys.path[:0] = [str(ROOT / "src"), str(ROOT / "source_frozen")]

from comerc.archive.seals import refresh_manifest
from comerc.errors import ComercError

if __name__ == "__main__":
    try:
        print(f"The manifest lists {refresh_manifest(ROOT)} files.")
    except ComercError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(error.exit_status)
