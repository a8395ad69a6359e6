# Sourced by run and test, which set $root. `prepare NAME EXTRAS` brings .venv up to date.
# It writes only to stderr, because stdout may be carrying JSON. The variable FPSOLVER_VENV names
# another folder, and PYTHON the interpreter that makes it.

venv=${FPSOLVER_VENV:-$root/.venv}
python=$venv/bin/python

fail() {
    echo "fpsolver: $1" >&2
    exit 2
}

create() {
    for candidate in ${PYTHON:+"$PYTHON"} python3 python python3.14 python3.13 python3.12 python3.11; do
        if "$candidate" -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null; then
            rm -f "$venv"/installed-* "$venv"/bin/python*
            "$candidate" -m venv "$venv" >&2 ||
                fail "Cannot create $venv. On Debian and Ubuntu, install python3-venv."
            return
        fi
    done
    fail "Python 3.11 or newer was not found. Install it, or name it in the variable PYTHON."
}

prepare() {
    stamp=$venv/installed-$1
    # An editable install remembers its folder, so a moved checkout is stale too.
    wanted="$root $(cksum <"$root/pyproject.toml")"
    if [ -x "$python" ] && [ "$(cat "$stamp" 2>/dev/null)" = "$wanted" ]; then
        return
    fi
    echo "fpsolver: Installing into $venv. The first time takes a few minutes." >&2
    (
        # Runs that start together take turns, where flock exists.
        flock 9 2>/dev/null || true
        "$python" -I -m pip --version >/dev/null 2>&1 || create
        [ "$(cat "$stamp" 2>/dev/null)" != "$wanted" ] || exit 0
        cd "$root"
        "$python" -m pip install --quiet --disable-pip-version-check --editable ".$2" >&2 ||
            fail "The installation failed. Fix the cause that pip gives above, and run this again."
        printf '%s\n' "$wanted" >"$stamp"
    ) 9<"$root/pyproject.toml"
}
