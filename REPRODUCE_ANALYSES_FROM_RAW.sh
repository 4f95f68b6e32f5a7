#!/bin/sh
# Verify the archive, rebuild every analysis from the records, and compare byte for byte.
#   sh REPRODUCE_ANALYSES_FROM_RAW.sh [OUT]
if grep -q "$(printf '\r')" "$0"; then # A comment ends each of these lines, so that CRLF spares them.
    echo "Error: line endings were converted to CRLF. Run VERIFY_PACKAGE.py for the remedy." >&2 #
    exit 1 #
fi #
set -eu
root=$(CDPATH='' cd -- "$(dirname -- "$0")" && pwd -P)
if [ ! -s "$root/scripts/environment.sh" ]; then
    echo "Error: $root lacks scripts/environment.sh. Run this script in a whole archive." >&2
    exit 2
fi
. "$root/scripts/environment.sh"
run_comerc reproduce --archive "$root" "$@"
