"""Rewrite the descriptive tables and figure data under analyses/. Touches no sealed file."""

import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
sys.dont_write_bytecode = True
sys.path[:0] = [str(ROOT / "src"), str(ROOT / "source_frozen")]

from comerc.archive.analyses import all_analyses
from comerc.archive.records import load_records
from comerc.archive.study import verifier
from comerc.files import write_atomically
from comerc_frozen.lock import formal_root_seed

if __name__ == "__main__":
    files = all_analyses(load_records(ROOT), formal_root_seed())
    unsealed = [path for path in files if verifier().sealing_phase(path) is None]
    if not unsealed:
        sys.exit(f"Error: {ROOT / 'records'} is incomplete. Run VERIFY_PACKAGE.py for the cause.")
    for path in unsealed:
        write_atomically(ROOT / path, files[path], overwrite=True)
    print(f"Wrote {len(unsealed)} files under {ROOT / 'analyses'}.")
