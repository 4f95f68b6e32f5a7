# Shared by the shell entry points, which set $root and then source this file.
# Nothing here writes into the archive: environments and caches live in $cache.
#
#   COMERC_PYTHON   an existing Python that has the requirements; none is then built
#   COMERC_CACHE    where to build one (default: comerc in the user's cache folder)

stop() {
    printf 'Error: %s\n' "$1" >&2
    exit 2
}

choose_python() {
    supported='import sys; sys.exit(not (3, 11) <= sys.version_info[:2] <= (3, 13))'
    if [ -n "${COMERC_PYTHON:-}" ]; then
        case $COMERC_PYTHON in
            [!/]*/*) python=$PWD/$COMERC_PYTHON ;; # so that it still holds after a cd
            *) python=$COMERC_PYTHON ;;
        esac
        "$python" -I -S -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null ||
            stop "COMERC_PYTHON=$python is not Python 3.11 or newer. Correct it or unset it."
        return
    fi
    for python in python3 python3.13 python3.12 python3.11 python; do
        "$python" -I -S -c "$supported" 2>/dev/null && return
    done
    stop "no Python 3.11, 3.12 or 3.13 is on the PATH. Install one, or name one in COMERC_PYTHON."
}

choose_cache() {
    resolve='import os, sys; sys.stdout.buffer.write(os.fsencode(os.path.realpath(sys.argv[1])))'
    for cache in "${COMERC_CACHE:-${XDG_CACHE_HOME:-${HOME:-/nonexistent}/.cache}/comerc}" \
        "${TMPDIR:-/tmp}/comerc-$(id -u)"; do
        case $("$python" -I -S -c "$resolve" "$cache")/ in
            "$root"/out/*) ;;
            "$root"/*) continue ;; # it would spoil the archive
        esac
        # Code is run from here, so it must be the user's own.
        (umask 077 && mkdir -p "$cache") 2>/dev/null && [ -w "$cache" ] &&
            [ -n "$(find "$cache/." -prune -user "$(id -u)")" ] &&
            cache=$(CDPATH='' cd -- "$cache" && pwd -P) && return
    done
    stop "there is no writable cache folder outside the archive. Name one of your own in COMERC_CACHE."
}

# With the standard library alone, before any other file of the archive is installed or run.
# That leaves schemas and signatures unchecked (status 2); the command then checks those too.
check_hashes() {
    status=0
    findings=$("$python" -I -S "$root/VERIFY_PACKAGE.py" "$root" 2>&1) || status=$?
    case "$status:$findings" in
        [02]:*"Package integrity: "*) return ;;
        1:*"Package integrity: FAILED") ;;
        *) findings="$root/VERIFY_PACKAGE.py gave no report. Get a fresh copy. $findings" ;;
    esac
    printf '%s\n%s\n' "$findings" "The archive did not verify, so nothing was done." >&2
    exit 1
}

# Sets $python to an environment with requirements/$1.txt, building it the first time.
use_environment() {
    case $root in
        *:*) stop "$root has a colon, which Python's import path cannot hold. Rename the folder." ;;
    esac
    choose_cache
    if [ -z "${COMERC_PYTHON:-}" ]; then
        requirements=$root/requirements/$1.txt
        environment=$cache/$1-$("$python" -I -S -c '
import hashlib, sys
pins = open(sys.argv[1], "rb").read()
print(hashlib.sha256((sys.version + sys.base_prefix).encode() + pins).hexdigest()[:16])
' "$requirements")
        # Built under a name of its own and announced by a rename, so that a run which is
        # killed, or starts at the same time, never uses half an environment.
        if ! { [ -f "$environment.path" ] && [ -x "$(cat "$environment.path")/bin/python" ]; }; then
            echo "Installing the pinned requirements in $cache (once; about a minute)" >&2
            building=$(mktemp -d "$environment.XXXXXX")
            trap 'rm -rf "$building"; exit 130' HUP INT TERM
            if ! { "$python" -I -m venv "$building" &&
                "$building/bin/python" -I -m pip install -qq --disable-pip-version-check \
                    --require-hashes --no-deps --no-compile -r "$requirements"; } >&2; then
                rm -rf "$building"
                stop "$requirements could not be installed (see above). That needs Python's venv \
module and a package index. Or name a Python that has them in COMERC_PYTHON."
            fi
            trap - HUP INT TERM
            printf '%s\n' "$building" >"$building/path" && mv "$building/path" "$environment.path"
        fi
        python=$(cat "$environment.path")/bin/python
    fi
    export PYTHONPATH="$root/src:$root/source_frozen" PYTHONSAFEPATH=1
    # Bytecode inside the archive is never read, and the archive's own is never reused.
    export PYTHONPYCACHEPREFIX="$cache/bytecode"
    unset PYTHONDONTWRITEBYTECODE # or every process would compile NumPy and SciPy again
    rm -rf "${PYTHONPYCACHEPREFIX:?}$root" 2>/dev/null || true
}

run_comerc() {
    choose_python
    check_hashes
    use_environment runtime
    export NUMBA_CACHE_DIR="${NUMBA_CACHE_DIR:-$cache}"
    exec "$python" -m comerc "$@"
}
