#!/bin/sh
# Ruff (lint and format) on all code; the layers and strict mypy on the source.
set -eu
root=$(CDPATH='' cd -- "$(dirname -- "$0")/.." && pwd -P)
. "$root/scripts/environment.sh"
choose_python
use_environment dev
cd "$root"
"$python" -m ruff check --no-cache .
"$python" -m ruff format --no-cache --check .
"$python" -c 'from importlinter.cli import lint_imports_command as lint; lint(["--no-cache"])'
env -u PYTHONPATH "$python" -m mypy --cache-dir "$cache/mypy"
