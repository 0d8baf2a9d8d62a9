#!/usr/bin/env bash
# Builds the manual into build/manual, and fails on any warning. Options go to `mkdocs build`.
# The `docs` extra goes into an environment of its own, since the site needs no Firedrake.
set -eo pipefail
cd "$(dirname "$0")/.."
source scripts/requirements.sh
venv=$HOME/.cache/fem-adjoint-fp/manual

wanted=$(python3 -c "
import configparser
setup = configparser.ConfigParser()
setup.read('setup.cfg')
print(setup['options.extras_require']['docs'])")
if [ "$(cat "$venv/installed" 2>/dev/null)" != "$wanted" ] || [ ! -x "$venv/bin/python" ]; then
    echo "Installing MkDocs into $venv"
    python3 -m venv --clear "$venv"
    with_progress "$venv/bin/pip" install $wanted
    echo "$wanted" >"$venv/installed"
fi

PATH=$venv/bin:$PATH NO_MKDOCS_2_WARNING=1 mkdocs build --strict "$@"
