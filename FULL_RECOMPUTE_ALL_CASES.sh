#!/bin/sh
# Verify the archive, compute all 760 cases again from their seeds, and compare byte for byte.
#   sh FULL_RECOMPUTE_ALL_CASES.sh [OUT] [--engine fast|frozen] [--workers N] [--sample N]
#                                  [--seed N] [--scheduler ADDRESS]
set -eu
root=$(CDPATH='' cd -- "$(dirname -- "$0")" && pwd -P)
. "$root/scripts/environment.sh"
run_comerc recompute --archive "$root" "$@"
