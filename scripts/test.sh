#!/bin/sh
# Run the tests in the pinned development environment. Arguments go to pytest.
set -eu
root=$(CDPATH='' cd -- "$(dirname -- "$0")/.." && pwd -P)
. "$root/scripts/environment.sh"
choose_python
use_environment dev
cd "$root"
HYPOTHESIS_STORAGE_DIRECTORY=$cache/hypothesis exec "$python" -m pytest -n auto --maxprocesses 4 "$@"
