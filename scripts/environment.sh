# Shared by the shell entry points, which set $root and then source this file. It finds a Python
# and has VERIFY_PACKAGE.py check the hashes. Only then does it run another file of the archive:
# environment.py, which lists the variables that both obey.

stop() {
    printf 'Error: %s\n' "$1" >&2
    exit 2
}

choose_python() {
    usable='import sys; sys.exit(sys.version_info < (3, 11))'
    if [ -n "${COMERC_PYTHON:-}" ]; then
        case $COMERC_PYTHON in
            [!/]*/*) COMERC_PYTHON=$PWD/$COMERC_PYTHON ;; # so that it still holds after a cd
        esac
        python=$COMERC_PYTHON
        "$python" -I -S -c "$usable" 2>/dev/null ||
            stop "COMERC_PYTHON=$python is not Python 3.11 or newer. Correct it or unset it."
        return
    fi
    # Best is one that can make an environment, and for which the pinned wheels are known to exist.
    best='import ensurepip, sys; sys.exit(not (3, 11) <= sys.version_info[:2] <= (3, 14))'
    for test in "$best" "$usable"; do
        for python in python3 python3.14 python3.13 python3.12 python3.11 python \
            python3.15 python3.16; do
            "$python" -I -S -c "$test" 2>/dev/null && return
        done
    done
    stop "no Python 3.11 or newer is on the PATH. Install one, or name one in COMERC_PYTHON."
}

# With the standard library alone, and nothing of the archive on the import path. That leaves
# schemas and signatures unchecked (status 2); the study's commands then check those too.
hashes_hold() {
    if [ "${COMERC_UNCHECKED:-}" = 1 ]; then
        echo "Warning: COMERC_UNCHECKED is set, so this runs files that were not checked." >&2
        return
    fi
    status=0
    findings=$("$python" -I -S "$root/VERIFY_PACKAGE.py" "$root" 2>&1) || status=$?
    case "$status:$findings" in
        [02]:*"Package integrity: "*) return ;;
        1:*"Package integrity: FAILED") ;;
        *) findings="$root/VERIFY_PACKAGE.py gave no report. Get a fresh copy. $findings" ;;
    esac
    return 1
}

refuse() {
    printf '%s\n%s\n' "$findings" "The archive did not verify, so nothing was done." >&2
    echo "To work on a tree that you are editing yourself, set COMERC_UNCHECKED=1." >&2
    exit 1
}

# Becomes the pinned Python, with these arguments. A first --dev asks for the development tools.
become_python() {
    exec "$python" -I "$root/scripts/environment.py" --checked "$@"
}

run_comerc() {
    choose_python
    hashes_hold || refuse
    become_python -m comerc "$@"
}
