#!/bin/sh
# Check the archive's hashes, then run Python in the pinned environment with the archive importable.
#   sh scripts/python.sh -m comerc report out/report.html
set -eu
root=$(CDPATH='' cd -- "$(dirname -- "$0")/.." && pwd -P)
. "$root/scripts/environment.sh"
choose_python
if [ "${1:-}" -ef "$root/scripts/refresh_manifest.py" ]; then
    echo "This takes the unsealed files as they are, and runs them unchecked." >&2
elif ! hashes_hold; then
    case ${1:-}:$findings in
        *VERIFY_PACKAGE.py:*"Package integrity: FAILED") # then the report was what was asked for
            [ "$1" -ef "$root/VERIFY_PACKAGE.py" ] && exec "$python" -I -S "$@" ;;
    esac
    refuse
fi
become_python "$@"
