#!/usr/bin/env bash
# Prints where Firedrake should come from: active, prebuilt or debian. See environment.sh.
# Usage: choose-route.sh VENV, the folder of the Debian build
source "$(dirname "$0")/requirements.sh"

active=$(python -c "from importlib.metadata import version; print(version('firedrake'))" 2>/dev/null)
if [[ $active == "${firedrake_version%.*}".* ]]; then
    if python -P -c "import firedrake" >/dev/null 2>&1; then
        echo active
        exit
    fi
    echo "The active Firedrake cannot be imported; it is left alone." >&2
elif [ -n "$active" ]; then
    echo "The active Firedrake is $active, not ${firedrake_version%.*}; it is left alone." >&2
fi

if [ ! -e "$1/pyvenv.cfg" ] && conda_program >/dev/null; then
    echo prebuilt
else
    echo debian
fi
