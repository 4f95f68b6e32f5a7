#!/bin/sh
# Run Python in the pinned environment, with this archive importable and nothing installed.
#   sh scripts/python.sh -m comerc report report.html
set -eu
root=$(CDPATH='' cd -- "$(dirname -- "$0")/.." && pwd -P)
. "$root/scripts/environment.sh"
choose_python
use_environment runtime
exec "$python" "$@"
