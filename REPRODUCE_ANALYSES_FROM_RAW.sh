#!/bin/sh
# Verify the archive, rebuild every analysis from the records, and compare byte for byte.
#   sh REPRODUCE_ANALYSES_FROM_RAW.sh [OUT]
set -eu
root=$(CDPATH='' cd -- "$(dirname -- "$0")" && pwd -P)
. "$root/scripts/environment.sh"
run_comerc reproduce --archive "$root" "$@"
