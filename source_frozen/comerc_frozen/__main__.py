"""``python -m comerc_frozen CASE_ID`` computes one formal case and prints its record."""

import sys

from comerc_frozen.generator import study_case
from comerc_frozen.lock import formal_root_seed
from comerc_frozen.protocol import COHORTS, case_ids
from comerc_frozen.record import compute_record
from comerc_frozen.stable import json_bytes


def main(arguments: list[str]) -> int:
    """Print the record, or the usage and return 2."""
    planned = [case_ids(cohort) for cohort in COHORTS]
    if len(arguments) != 1 or not any(arguments[0] in ids for ids in planned):
        spans = ", ".join(f"{ids[0]} to {ids[-1]}" for ids in planned)
        print(f"usage: python -m comerc_frozen CASE_ID   ({spans})", file=sys.stderr)
        return 2
    record = compute_record(study_case(formal_root_seed(), arguments[0]))
    sys.stdout.buffer.write(json_bytes(record))
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
